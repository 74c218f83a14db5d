/* Failures: a negative errno for the program, and a per-thread sentence for its user. */
#ifndef HEAP_ERROR_H
#define HEAP_ERROR_H

#include <errno.h>

#define ERROR_MESSAGE_SIZE 1024

/* Damage on the medium is always EUCLEAN. */

void error_set(const char *format, ...) __attribute__((format(printf, 1, 2), cold));

/* As error_set, with ": " and errno's text added. Returns the negated errno. */
int error_set_errno(const char *format, ...) __attribute__((format(printf, 1, 2), cold));

/* This thread's last failure, or "". */
const char *error_message(void);

static inline int error_negative(int err)
{
    return err < 0 ? err : -EIO;
}

/* `return fail(EINVAL, "...")` records the sentence and gives -EINVAL. */
#define fail(number, ...) (error_set(__VA_ARGS__), error_negative(-(number)))

/* The same for a system call that has just set errno. */
#define fail_errno(...) error_negative(error_set_errno(__VA_ARGS__))

#endif
