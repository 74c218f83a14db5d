/* Assertions for the C test programs, which hold in every kind of build, and a table of cases.
 *
 *     static const struct test_case cases[] = {TEST_CASE(removed_object_stays_mapped), ...};
 *     int main(int argc, char **argv) { return RUN_CASES(cases, argc, argv); }
 *
 * `program --list` names the cases, and `program CASE PATH` runs one. PATH does not exist yet, and
 * lies in a directory that the case has to itself. */
#ifndef TESTS_C_CHECK_H
#define TESTS_C_CHECK_H

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/error.h"

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* Ends with _exit, which is safe in a forked child and beside running threads. */
__attribute__((noreturn, format(printf, 3, 4))) static inline void
check_failed(const char *file, int line, const char *format, ...)
{
    int number = errno;
    va_list arguments;
    va_start(arguments, format);
    fflush(stdout);
    fprintf(stderr, "%s:%d: ", file, line);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fprintf(stderr, "\n  errno: %s\n  last error: %s\n", strerror(number), error_message());
    _exit(1);
}

#define FAIL(...) check_failed(__FILE__, __LINE__, __VA_ARGS__)

#define CHECK(condition) ((condition) ? (void)0 : FAIL("%s is false", #condition))

static inline void check_equal(const char *file, int line, const char *text, long long actual,
                               long long expected)
{
    if (actual != expected)
        check_failed(file, line, "%s is %lld, not %lld", text, actual, expected);
}

#define CHECK_EQ(actual, expected)                                                                 \
    check_equal(__FILE__, __LINE__, #actual, (long long)(actual), (long long)(expected))

/* For calls that return 0 or a negative errno. `number` is positive. */
#define CHECK_OK(call) CHECK_EQ(call, 0)
#define CHECK_ERROR(call, number) CHECK_EQ(call, -(number))

static inline void check_contains(const char *file, int line, const char *text, const char *part)
{
    if (!strstr(text, part))
        check_failed(file, line, "\"%s\" does not contain \"%s\"", text, part);
}

#define CHECK_CONTAINS(text, part) check_contains(__FILE__, __LINE__, text, part)

struct test_case {
    const char *name;
    void (*run)(const char *path);
};

/* clang-format off */
#define TEST_CASE(function) {#function, function}
/* clang-format on */

static inline int run_cases(const struct test_case *cases, size_t count, int argc, char **argv)
{
    if (argc == 2 && strcmp(argv[1], "--list") == 0) {
        for (size_t i = 0; i < count; i++)
            puts(cases[i].name);
        return 0;
    }
    for (size_t i = 0; argc == 3 && i < count; i++) {
        if (strcmp(argv[1], cases[i].name) == 0) {
            cases[i].run(argv[2]);
            return 0;
        }
    }
    fprintf(stderr, "usage: %s --list | CASE PATH\n", argv[0]);
    return 2;
}

#define RUN_CASES(cases, argc, argv) run_cases(cases, COUNT_OF(cases), argc, argv)

#endif
