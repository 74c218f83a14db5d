/* An object's attributes in words, as ls and stat both give them. */
#ifndef CLI_DESCRIBE_H
#define CLI_DESCRIBE_H

#include "cli/report.h"
#include "objtable/objtable.h"

#define MODE_TEXT_LENGTH 11

/* Writes the mode as ls -l does, and returns `text`. */
const char *describe_mode(uint32_t mode, char text[MODE_TEXT_LENGTH]);

/* "packed" or "mappable". */
const char *describe_home(const struct object_info *info);

/* Reports the name, type, size, class, owner, times and flags. */
void describe_object(struct report *report, const char *name, const struct object_info *info);

#endif
