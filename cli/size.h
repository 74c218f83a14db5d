/* Sizes as people write and read them. */
#ifndef CLI_SIZE_H
#define CLI_SIZE_H

#include <stdint.h>

/* Reads a size as truncate(1) spells it: digits, then K, M, G, T, P or E for a power of 1024, as
 * with KiB and so on, or KB and so on for a power of 1000. Returns 0, -EINVAL, or -ERANGE if it
 * does not fit in an off_t. */
int size_parse(const char *text, uint64_t *size);

#define SIZE_TEXT_LENGTH 16

/* Writes "512 B", "48 MiB" or "1.5 GiB", and returns `text`. */
const char *size_format(uint64_t size, char text[SIZE_TEXT_LENGTH]);

/* The same, into a buffer that lasts to the end of the caller's block. */
#define SIZE_TEXT(size) size_format(size, (char[SIZE_TEXT_LENGTH]){0})

#endif
