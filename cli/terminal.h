/* Output for people. A name may hold any bytes, so none reaches a terminal unescaped. */
#ifndef CLI_TERMINAL_H
#define CLI_TERMINAL_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

/* Returns the length of the well-formed UTF-8 character that starts `text`, or 0 if none does. */
size_t utf8_decode(const char *text, uint32_t *character);

/* Prints text with C escapes for backslashes, controls, characters that reorder or break a line,
 * and bytes that are not UTF-8. */
void print_escaped(FILE *stream, const char *text);

/* The same between double quotes, which are then escaped too. */
void print_quoted(FILE *stream, const char *text);

/* Prints "PROGRAM: " and the escaped message on a line of stderr. Returns EXIT_FAILURE. */
int complain(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Flushes stdout. If any write to it failed, complains and returns -1. */
int finish_output(void);

#endif
