/* Numbered records for the tests of the public log. A record's size and bytes follow from its
 * number, which it starts with. */
#ifndef TESTS_C_LOG_SUPPORT_H
#define TESTS_C_LOG_SUPPORT_H

#include "tests/c/tx_support.h"

#define NUMBERED_MAX 1400

static inline size_t make_record(uint64_t number, char record[NUMBERED_MAX])
{
    uint64_t dice = number;
    size_t size =
        sizeof number + next_random(&dice) % (number % 4 ? 130 : NUMBERED_MAX - sizeof number);
    memcpy(record, &number, sizeof number);
    for (size_t i = sizeof number; i < size; i++)
        record[i] = (char)next_random(&dice);
    return size;
}

static inline int append_number(nvh_log *log, uint64_t number, uint64_t *end)
{
    char record[NUMBERED_MAX];
    return nvh_log_append(log, record, make_record(number, record), end);
}

struct numbers {
    uint64_t first, last, end;
};

/* A visitor that requires whole records, numbered in a row. */
static inline int check_number(const void *record, size_t size, uint64_t end, void *argument)
{
    struct numbers *numbers = argument;
    char expected[NUMBERED_MAX];
    uint64_t number;
    CHECK(size >= sizeof number);
    memcpy(&number, record, sizeof number);
    CHECK(!numbers->first || number == numbers->last + 1);
    CHECK(size == make_record(number, expected) && memcmp(record, expected, size) == 0);
    *numbers = (struct numbers){numbers->first ? numbers->first : number, number, end};
    return 0;
}

#endif
