/* Messages. malloc has no way to return one, so they go to stderr, unless the program has made that
 * descriptor something else. */
#ifndef MALLOC_REPORT_H
#define MALLOC_REPORT_H

/* As the dynamic linker's, when it cannot start a program. */
#define EXIT_CANNOT_RUN 127

/* Notes what stderr is. */
void report_start(void);

void report(const char *format, ...) __attribute__((format(printf, 1, 2), cold));

#endif
