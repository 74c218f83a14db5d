/* The per-thread message behind every failure. */
#include "heap/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static _Thread_local char message[ERROR_MESSAGE_SIZE];

/* Formats into a copy, so that the old message can be an argument of the new one. */
__attribute__((format(printf, 1, 0))) static size_t compose(const char *format, va_list arguments)
{
    char text[ERROR_MESSAGE_SIZE];
    if (vsnprintf(text, sizeof text, format, arguments) < 0)
        text[0] = '\0';
    size_t length = strlen(text);
    memcpy(message, text, length + 1);
    return length;
}

void error_set(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    compose(format, arguments);
    va_end(arguments);
}

int error_set_errno(const char *format, ...)
{
    int number = errno;
    va_list arguments;
    va_start(arguments, format);
    size_t length = compose(format, arguments);
    va_end(arguments);

    char text[128];
    (void)snprintf(message + length, sizeof message - length, ": %s",
                   strerror_r(number, text, sizeof text));
    return -number;
}

const char *error_message(void)
{
    return message;
}
