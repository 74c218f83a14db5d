/* Writes indented JSON that is valid UTF-8 whatever bytes its strings hold. */
#include "cli/json.h"

#include <inttypes.h>

#include "cli/terminal.h"

static void new_line(struct json *json)
{
    fprintf(json->stream, "\n%*s", (int)json->depth * 2, "");
}

static void begin_value(struct json *json, const char *key)
{
    if (json->follows)
        fputc(',', json->stream);
    if (json->depth)
        new_line(json);
    if (key)
        fprintf(json->stream, "\"%s\": ", key);
    json->follows = true;
}

static void begin_group(struct json *json, const char *key, char bracket)
{
    begin_value(json, key);
    fputc(bracket, json->stream);
    json->depth++;
    json->follows = false;
}

static void end_group(struct json *json, char bracket)
{
    json->depth--;
    if (json->follows)
        new_line(json);
    fputc(bracket, json->stream);
    json->follows = json->depth > 0;
    if (!json->depth)
        fputc('\n', json->stream);
}

void json_begin_object(struct json *json, const char *key)
{
    begin_group(json, key, '{');
}

void json_end_object(struct json *json)
{
    end_group(json, '}');
}

void json_begin_array(struct json *json, const char *key)
{
    begin_group(json, key, '[');
}

void json_end_array(struct json *json)
{
    end_group(json, ']');
}

/* Returns whether the text was UTF-8 throughout. */
static bool print_string(FILE *stream, const char *text)
{
    bool exact = true;
    fputc('"', stream);
    while (*text) {
        uint32_t character = 0;
        size_t length = utf8_decode(text, &character);
        if (!length) {
            fputs("\\ufffd", stream);
            exact = false;
            length = 1;
        } else if (character == '"' || character == '\\') {
            fprintf(stream, "\\%c", *text);
        } else if (character < 0x20 || (character >= 0x7f && character < 0xa0)) {
            fprintf(stream, "\\u%04" PRIx32, character);
        } else {
            fwrite(text, 1, length, stream);
        }
        text += length;
    }
    fputc('"', stream);
    return exact;
}

void json_string(struct json *json, const char *key, const char *text)
{
    begin_value(json, key);
    if (!text) {
        fputs("null", json->stream);
    } else if (!print_string(json->stream, text) && key) {
        begin_value(json, NULL);
        fprintf(json->stream, "\"%s_hex\": \"", key);
        for (; *text; text++)
            fprintf(json->stream, "%02x", (unsigned char)*text);
        fputc('"', json->stream);
    }
}

void json_unsigned(struct json *json, const char *key, uint64_t number)
{
    begin_value(json, key);
    fprintf(json->stream, "%" PRIu64, number);
}

void json_signed(struct json *json, const char *key, int64_t number)
{
    begin_value(json, key);
    fprintf(json->stream, "%" PRId64, number);
}

void json_bool(struct json *json, const char *key, bool value)
{
    begin_value(json, key);
    fputs(value ? "true" : "false", json->stream);
}
