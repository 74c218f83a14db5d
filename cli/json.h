/* A JSON writer that streams, so a listing of any length needs no memory.
 *
 * Start with `struct json json = {.stream = stdout};`. `key` is NULL for the outermost value and in
 * an array. Write errors stay in the stream, for finish_output. */
#ifndef CLI_JSON_H
#define CLI_JSON_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

struct json {
    FILE *stream;
    unsigned depth;
    bool follows; /* the next value has one before it */
};

void json_begin_object(struct json *json, const char *key);
void json_end_object(struct json *json);
void json_begin_array(struct json *json, const char *key);
void json_end_array(struct json *json);

/* NULL gives null. A byte that is not UTF-8 becomes U+FFFD, which every parser takes; a second
 * member, KEY_hex, then has the exact bytes. */
void json_string(struct json *json, const char *key, const char *text);

void json_unsigned(struct json *json, const char *key, uint64_t number);
void json_signed(struct json *json, const char *key, int64_t number);
void json_bool(struct json *json, const char *key, bool value);

#endif
