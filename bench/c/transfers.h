/* The small transaction: one unit goes from one account to another, each in a line of its own. */
#ifndef BENCH_C_TRANSFERS_H
#define BENCH_C_TRANSFERS_H

#include "bench/c/bench.h"

#define ACCOUNTS 16384U

struct account {
    int64_t balance;
    char rest_of_line[56];
};

static inline uint64_t payer(uint64_t number)
{
    return number * 7919 % ACCOUNTS;
}

static inline uint64_t payee(uint64_t number)
{
    return (payer(number) + 1 + number * 104729 % (ACCOUNTS - 1)) % ACCOUNTS;
}

static inline void check_transfers(const struct account *accounts, uint64_t count)
{
    static int64_t expected[ACCOUNTS];
    for (uint64_t number = 0; number < count; number++) {
        expected[payer(number)]--;
        expected[payee(number)]++;
    }
    for (uint64_t i = 0; i < ACCOUNTS; i++)
        REQUIRE(accounts[i].balance == expected[i]);
}

#endif
