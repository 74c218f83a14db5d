/* One list of facts, printed as aligned "key: value" lines or as a JSON object. A fact has the same
 * name in both, with spaces for underscores in the first. */
#ifndef CLI_REPORT_H
#define CLI_REPORT_H

#include <time.h>

#include "cli/json.h"

struct report {
    bool as_json;
    struct json json;
};

struct report report_begin(bool as_json);
void report_end(struct report *report);

/* A NULL value is null in JSON, and otherwise left out. */
void report_text(struct report *report, const char *key, const char *text);
void report_number(struct report *report, const char *key, uint64_t number);
void report_size(struct report *report, const char *key, uint64_t bytes);
void report_percent(struct report *report, const char *key, uint64_t percent);
void report_flag(struct report *report, const char *key, bool value);

/* In JSON, as whole seconds since 1970 and KEY_nsec. */
void report_time(struct report *report, const char *key, struct timespec time);

#define TIME_TEXT_LENGTH 32

/* Writes the local time to the second, and returns `text`. */
const char *time_format(time_t seconds, char text[TIME_TEXT_LENGTH]);

#endif
