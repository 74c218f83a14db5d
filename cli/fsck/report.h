/* What nvheap-fsck prints: findings and a verdict, in words or as JSON. */
#ifndef CLI_FSCK_REPORT_H
#define CLI_FSCK_REPORT_H

#include "cli/fsck/fsck.h"
#include "cli/json.h"

/* As fsck(8) defines them. */
enum {
    STATUS_CLEAN = 0,
    STATUS_REPAIRED = 1,
    STATUS_DAMAGED = 4,
    STATUS_FAILED = 8,
    STATUS_USAGE = 16,
    STATUS_CANCELLED = 32,
};

struct report {
    const char *heap;
    enum fsck_action action;
    struct json json; /* its stream is NULL for a report in words */
    bool on_terminal, progress_shown;
};

void report_begin(struct report *report, const char *heap, enum fsck_action action, bool json);
void report_progress(struct report *report, const char *stage, unsigned percent);

/* For fsck_options, with the report as its argument. */
void report_finding(const struct fsck_finding *finding, void *argument);

/* Takes what fsck_run gave, and returns the exit status. */
int report_end(struct report *report, int err, const struct fsck_result *result);

#endif
