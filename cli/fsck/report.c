/* Each finding says what is wrong, what that costs and what to do. */
#include "cli/fsck/report.h"

#include <inttypes.h>
#include <unistd.h>

#include "cli/size.h"
#include "cli/terminal.h"

void report_begin(struct report *report, const char *heap, enum fsck_action action, bool json)
{
    *report = (struct report){.heap = heap, .action = action, .on_terminal = isatty(STDERR_FILENO)};
    if (!json)
        return;
    report->json.stream = stdout;
    json_begin_object(&report->json, NULL);
    json_string(&report->json, "heap", heap);
    json_begin_array(&report->json, "problems");
}

void report_progress(struct report *report, const char *stage, unsigned percent)
{
    /* A line of JSON may be half printed on the same terminal. */
    if (report->json.stream && isatty(STDOUT_FILENO))
        return;
    fprintf(stderr, "\r%s: %u%%\033[K", stage, percent);
    report->progress_shown = true;
}

static void clear_progress(struct report *report)
{
    if (report->progress_shown)
        fputs("\r\033[K", stderr);
    report->progress_shown = false;
}

static void finding_as_json(struct json *json, const struct fsck_finding *finding)
{
    const struct problem *problem = finding->problem;
    json_begin_object(json, NULL);
    json_string(json, "code", problem->code);
    json_string(json, finding->object ? "name" : "place", finding->place);
    if (finding->object) {
        json_unsigned(json, "id", finding->object);
        json_unsigned(json, "size", finding->size);
    }
    if (finding->offset)
        json_unsigned(json, "offset", finding->offset);
    json_string(json, "message", problem->what);
    json_string(json, "fix", problem->cost == FIX_NONE ? NULL : problem->fix);
    json_bool(json, "safe", problem->cost == FIX_SAFE);
    json_end_object(json);
}

void report_finding(const struct fsck_finding *finding, void *argument)
{
    struct report *report = argument;
    const struct problem *problem = finding->problem;
    clear_progress(report);
    if (report->json.stream) {
        finding_as_json(&report->json, finding);
        return;
    }

    fputs("nvheap-fsck: ", stdout);
    if (finding->object) {
        print_quoted(stdout, finding->place);
        printf(" (%s)", SIZE_TEXT(finding->size));
    } else {
        print_escaped(stdout, finding->place);
    }
    printf(": %s.\n  ", problem->what);

    if (problem->cost == FIX_NONE) {
        printf("%s.\n", problem->fix);
    } else if (report->action == FSCK_CHECK ||
               (report->action == FSCK_PREEN && problem->cost == FIX_LOSSY)) {
        fputs("Run nvheap-fsck -y ", stdout);
        print_escaped(stdout, report->heap);
        printf(" to %s.\n", problem->fix);
    } else {
        printf("Fix: %s.\n", problem->fix);
    }
}

static const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

static void verdict_in_words(const struct report *report, const struct fsck_result *result)
{
    print_escaped(stdout, report->heap);
    if (!result->problems) {
        fputs(": clean", stdout);
    } else if (result->repaired) {
        uint64_t fixed = result->problems - result->unfixable;
        printf(": %" PRIu64 " problem%s repaired", fixed, plural(fixed));
        if (result->unfixable)
            printf(", %" PRIu64 " left", result->unfixable);
    } else {
        printf(": %" PRIu64 " problem%s, nothing changed", result->problems,
               plural(result->problems));
    }
    uint64_t anonymous = result->blocks[KIND_ANONYMOUS];
    printf("; %" PRIu64 " object%s, %" PRIu64 " anonymous block%s, %s", result->objects,
           plural(result->objects), anonymous, plural(anonymous), SIZE_TEXT(result->bytes));
    if (result->verified)
        printf("; %" PRIu64 " seal%s checked", result->verified, plural(result->verified));
    puts(result->in_use ? "; in use." : ".");
}

static void verdict_as_json(struct json *json, int err, const struct fsck_result *result)
{
    json_bool(json, "clean", !err && !result->problems);
    json_bool(json, "repaired", result->repaired);
    if (err) {
        json_string(json, "error", error_message());
        return;
    }
    json_bool(json, "in_use", result->in_use);
    json_bool(json, "left_open", result->left_open);
    json_unsigned(json, "objects", result->objects);
    json_unsigned(json, "anonymous_blocks", result->blocks[KIND_ANONYMOUS]);
    json_unsigned(json, "bytes", result->bytes);
    json_unsigned(json, "seals_checked", result->verified);
}

static int exit_status(int err, const struct fsck_result *result)
{
    if (err)
        return err == -ECANCELED ? STATUS_CANCELLED : STATUS_FAILED;
    if (!result->problems)
        return STATUS_CLEAN;
    return result->repaired && !result->unfixable ? STATUS_REPAIRED : STATUS_DAMAGED;
}

int report_end(struct report *report, int err, const struct fsck_result *result)
{
    int status = exit_status(err, result);
    clear_progress(report);
    if (report->json.stream) {
        json_end_array(&report->json);
        verdict_as_json(&report->json, err, result);
        json_unsigned(&report->json, "status", status);
        json_end_object(&report->json);
    } else if (!err) {
        verdict_in_words(report, result);
    }
    if (err) {
        fflush(stdout);
        complain("%s", error_message());
    }
    return status;
}
