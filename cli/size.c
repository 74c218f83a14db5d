/* Parses and prints sizes. */
#include "cli/size.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char prefixes[] = "KMGTPEZY";

int size_parse(const char *text, uint64_t *size)
{
    const char *unit = text;
    uint64_t value = 1; /* a unit alone means one of it */
    if (isdigit((unsigned char)*text)) {
        char *end = NULL;
        value = strtoull(text, &end, 10); /* saturates */
        unit = end;
    } else if (!*text) {
        return -EINVAL;
    }

    if (*unit) {
        const char *prefix = strchr(prefixes, toupper((unsigned char)*unit));
        unsigned base = strcmp(unit + 1, "B") == 0 ? 1000 : 1024;
        if (!prefix || (unit[1] && base == 1024 && strcmp(unit + 1, "iB") != 0))
            return -EINVAL;
        for (const char *step = prefixes; step <= prefix; step++) {
            if (__builtin_mul_overflow(value, base, &value))
                return -ERANGE;
        }
    }
    if (value > INT64_MAX)
        return -ERANGE;
    *size = value;
    return 0;
}

const char *size_format(uint64_t size, char text[SIZE_TEXT_LENGTH])
{
    if (size < 1024) {
        snprintf(text, SIZE_TEXT_LENGTH, "%u B", (unsigned)size);
        return text;
    }

    const char *prefix = prefixes;
    double value = (double)size / 1024;
    for (; value >= 1023.95; prefix++)
        value /= 1024;
    unsigned tenths = (unsigned)(value * 20 + 1) / 2;
    if (tenths % 10)
        snprintf(text, SIZE_TEXT_LENGTH, "%u.%u %ciB", tenths / 10, tenths % 10, *prefix);
    else
        snprintf(text, SIZE_TEXT_LENGTH, "%u %ciB", tenths / 10, *prefix);
    return text;
}
