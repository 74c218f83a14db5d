/* Escaping for terminals, and error messages. */
#include "cli/terminal.h"

#include <errno.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

size_t utf8_decode(const char *text, uint32_t *character)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    const unsigned char *bytes = (const unsigned char *)text;
    if (bytes[0] < 0x80) {
        *character = bytes[0];
        return 1;
    }
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8)
        return 0;

    size_t length = 2 + (bytes[0] >= 0xe0) + (bytes[0] >= 0xf0);
    uint32_t value = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        value = value << 6 | (bytes[i] & 0x3fU);
    }
    if (value < smallest[length] || value > 0x10ffff || (value >= 0xd800 && value <= 0xdfff))
        return 0;
    *character = value;
    return length;
}

static bool harmless(uint32_t character)
{
    bool control = character < 0x20 || (character >= 0x7f && character < 0xa0);
    bool layout = character == 0x61c || character == 0x200e || character == 0x200f ||
                  (character >= 0x2028 && character <= 0x202e) ||
                  (character >= 0x2066 && character <= 0x2069);
    return !control && !layout;
}

static void print_with(FILE *stream, const char *text, bool quoted)
{
    while (*text) {
        uint32_t character = 0;
        size_t length = utf8_decode(text, &character);
        if (*text == '\\' || (quoted && *text == '"')) {
            fprintf(stream, "\\%c", *text);
        } else if (*text == '\n' || *text == '\t') {
            fputs(*text == '\n' ? "\\n" : "\\t", stream);
        } else if (length && harmless(character)) {
            fwrite(text, 1, length, stream);
        } else {
            fprintf(stream, "\\x%02x", (unsigned char)*text);
            length = 1;
        }
        text += length;
    }
}

void print_escaped(FILE *stream, const char *text)
{
    print_with(stream, text, false);
}

void print_quoted(FILE *stream, const char *text)
{
    fputc('"', stream);
    print_with(stream, text, true);
    fputc('"', stream);
}

int complain(const char *format, ...)
{
    char *message = NULL;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&message, format, arguments);
    va_end(arguments);

    fprintf(stderr, "%s: ", program_invocation_short_name);
    print_escaped(stderr, length < 0 ? "out of memory" : message);
    fputc('\n', stderr);
    if (length >= 0)
        free(message);
    return EXIT_FAILURE;
}

int finish_output(void)
{
    if (fflush(stdout) != 0)
        complain("cannot write the output: %s", strerror(errno));
    else if (ferror(stdout))
        complain("cannot write the output");
    else
        return 0;
    return -1;
}
