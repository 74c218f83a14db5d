/* Messages, written without stdio's streams, whose locks the caller may hold. */
#include "malloc/report.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/error.h"

static struct stat first_stderr;

void report_start(void)
{
    (void)fstat(STDERR_FILENO, &first_stderr); /* if it is closed, the zeros match nothing */
}

void report(const char *format, ...)
{
    struct stat now;
    if (fstat(STDERR_FILENO, &now) || now.st_dev != first_stderr.st_dev ||
        now.st_ino != first_stderr.st_ino)
        return;

    char line[ERROR_MESSAGE_SIZE] = "nvheap-malloc: ";
    size_t length = strlen(line);
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line + length, sizeof line - length, format, arguments);
    va_end(arguments);
    length = strlen(line);
    line[length] = '\n';
    if (write(STDERR_FILENO, line, length + 1) < 0)
        return; /* there is nobody else to tell */
}
