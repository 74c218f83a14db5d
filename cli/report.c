/* Prints facts for people or for programs. */
#include "cli/report.h"

#include <inttypes.h>

#include "cli/size.h"
#include "cli/terminal.h"

#define KEY_WIDTH 19

struct report report_begin(bool as_json)
{
    struct report report = {as_json, {.stream = stdout}};
    if (as_json)
        json_begin_object(&report.json, NULL);
    return report;
}

void report_end(struct report *report)
{
    if (report->as_json)
        json_end_object(&report->json);
}

static void print_key(const char *key)
{
    int width = 0;
    for (; key[width]; width++)
        putchar(key[width] == '_' ? ' ' : key[width]);
    printf("%-*s", width < KEY_WIDTH - 2 ? KEY_WIDTH - width : 2, ":");
}

void report_text(struct report *report, const char *key, const char *text)
{
    if (report->as_json) {
        json_string(&report->json, key, text);
    } else if (text) {
        print_key(key);
        print_escaped(stdout, text);
        putchar('\n');
    }
}

void report_number(struct report *report, const char *key, uint64_t number)
{
    if (report->as_json) {
        json_unsigned(&report->json, key, number);
    } else {
        print_key(key);
        printf("%" PRIu64 "\n", number);
    }
}

void report_size(struct report *report, const char *key, uint64_t bytes)
{
    if (report->as_json || bytes < 1024) {
        report_number(report, key, bytes);
    } else {
        print_key(key);
        printf("%" PRIu64 " (%s)\n", bytes, SIZE_TEXT(bytes));
    }
}

void report_percent(struct report *report, const char *key, uint64_t percent)
{
    if (report->as_json) {
        report_number(report, key, percent);
    } else {
        print_key(key);
        printf("%" PRIu64 "%%\n", percent);
    }
}

void report_flag(struct report *report, const char *key, bool value)
{
    if (report->as_json)
        json_bool(&report->json, key, value);
    else
        report_text(report, key, value ? "yes" : "no");
}

void report_time(struct report *report, const char *key, struct timespec time)
{
    char text[TIME_TEXT_LENGTH];
    if (report->as_json) {
        json_signed(&report->json, key, time.tv_sec);
        snprintf(text, sizeof(text), "%s_nsec", key);
        json_signed(&report->json, text, time.tv_nsec);
    } else {
        report_text(report, key, time_format(time.tv_sec, text));
    }
}

const char *time_format(time_t seconds, char text[TIME_TEXT_LENGTH])
{
    struct tm parts;
    if (!localtime_r(&seconds, &parts) || !strftime(text, TIME_TEXT_LENGTH, "%F %T", &parts))
        snprintf(text, TIME_TEXT_LENGTH, "@%jd", (intmax_t)seconds);
    return text;
}
