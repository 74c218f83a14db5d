/* nvheap snapshot, export and import, and their line of progress. */
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/escort.h"
#include "cli/report.h"
#include "cli/size.h"
#include "cli/target.h"
#include "cli/terminal.h"
#include "heap/lock.h"
#include "snapshot/snapshot.h"

#define CHECK_IN_PERIOD_MS 10
#define TERMINAL_PERIOD_MS 100
#define LOG_PERIOD_MS 2000

/* ---- Progress: one line that is drawn over on a terminal, and a line now and then elsewhere */

static struct {
    bool wanted, on_terminal, drawn;
    enum stage stage;
    uint64_t drawn_at, checked_in_at;
} display;

static void draw(const struct progress *progress)
{
    static const char *const stages[] = {[STAGE_WAITING] = "waiting for another snapshot",
                                         [STAGE_COPYING] = "copying",
                                         [STAGE_CATCHING_UP] = "catching up with writers",
                                         [STAGE_SENDING] = "sending the last changes",
                                         [STAGE_SYNCING] = "syncing"};
    char share[16] = "";
    if (progress->stage == STAGE_COPYING && progress->total)
        snprintf(share, sizeof(share), " %.0f%%",
                 progress->done < progress->total
                     ? 100.0 * (double)progress->done / (double)progress->total
                     : 100.0);
    fprintf(stderr, "%s%s%s (%s so far)%s", display.on_terminal ? "\r" : "",
            stages[progress->stage], share, SIZE_TEXT(progress->copied + progress->cloned),
            display.on_terminal ? "\033[K" : "\n");
}

static int step(const struct progress *progress, bool last)
{
    uint64_t now = clock_milliseconds();
    if (last || now - display.checked_in_at >= CHECK_IN_PERIOD_MS) {
        int err = escort_check_in();
        if (err)
            return err;
        display.checked_in_at = now;
    }
    if (display.wanted &&
        (!display.drawn || display.stage != progress->stage ||
         now - display.drawn_at >= (display.on_terminal ? TERMINAL_PERIOD_MS : LOG_PERIOD_MS))) {
        draw(progress);
        display.drawn = true;
        display.drawn_at = now;
        display.stage = progress->stage;
    }
    return 0;
}

static struct progress progress_begin(unsigned flags)
{
    display.on_terminal = isatty(STDERR_FILENO);
    display.wanted = (display.on_terminal || flags & FLAG_PROGRESS) && !(flags & FLAG_QUIET);
    return (struct progress){.step = step};
}

static int progress_end(const struct progress *progress, int err)
{
    if (display.drawn && display.on_terminal)
        fputs("\r\033[K", stderr);
    if (!err && display.wanted && progress->cloned)
        fprintf(stderr, "done: %s shared by reflink, %s copied\n", SIZE_TEXT(progress->cloned),
                SIZE_TEXT(progress->copied));
    else if (!err && display.wanted)
        fprintf(stderr, "done: %s copied\n", SIZE_TEXT(progress->copied));
    return err;
}

/* ---- The commands */

/* It leaves the object table alone, so that a heap with a damaged one can still be copied. */
static int open_source(struct target *target, const char *path)
{
    int err = target_find(target, path, NULL);
    if (!err && *target->name)
        return fail(EINVAL, "%s is only part of a heap; name the heap or its mount point", path);
    return err ? err
               : heap_open(target->directory, &(struct heap_options){.flags = HEAP_RDONLY},
                           &target->heap);
}

/* Whoever cancelled it knows that. */
static int finish(struct target *target, int err)
{
    return target_close(target, err == -ECANCELED ? 0 : err) || err ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* A copy into the heap's own mount would chase its own writes. */
static int check_outside(const struct target *source, const char *path)
{
    struct mount_record mount;
    struct stat ours;
    struct stat its;
    if (*path && mounts_find(path, &mount) > 0 && stat(mount.heap, &its) == 0 &&
        fstat(heap_directory(source->heap), &ours) == 0 && its.st_dev == ours.st_dev &&
        its.st_ino == ours.st_ino)
        return fail(EINVAL, "%s lies in the heap that is to be copied", path);
    return 0;
}

static void report_snapshot(const char *path, const struct progress *progress)
{
    struct report report = report_begin(true);
    report_text(&report, "heap", path);
    report_size(&report, "copied_bytes", progress->copied);
    report_size(&report, "reflinked_bytes", progress->cloned);
    report_number(&report, "passes", progress->passes);
    report_number(&report, "longest_pause_ms", progress->longest_pause_ms);
    report_end(&report);
}

static int clear_up(const struct escort *escort, const char *path)
{
    if (escort->killed)
        snapshot_clear(path);
    return escort->status;
}

int command_snapshot(int argc, char **argv)
{
    static const struct syntax syntax = {
        "[--no-reflink] [--progress] [-q] [--json] HEAP NEW_HEAP",
        "Copies a heap as it is at one instant, also while it is in use. HEAP is a heap or its\n"
        "mount point. NEW_HEAP must not exist; it appears once it is whole and durable.",
        FLAG_NO_REFLINK | FLAG_PROGRESS | FLAG_QUIET | FLAG_JSON, 2, 2};
    struct arguments arguments;
    struct escort escort;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;
    const char *path = arguments.operands[1];
    if (!escort_begin(&escort))
        return clear_up(&escort, path);

    struct target source;
    struct progress progress = progress_begin(arguments.flags);
    int err = open_source(&source, arguments.operands[0]);
    if (!err)
        err = check_outside(&source, path);
    if (!err)
        err = snapshot_take(source.heap, path, !(arguments.flags & FLAG_NO_REFLINK), &progress);
    if (!progress_end(&progress, err) && arguments.flags & FLAG_JSON)
        report_snapshot(path, &progress);
    return finish(&source, err);
}

/* A closed descriptor's number would go to the next file opened. */
static bool is_stream(int fd, const char *name, const char *advice)
{
    bool closed = fcntl(fd, F_GETFD) < 0;
    if (!closed && !isatty(fd))
        return true;
    complain("%s is %s; %s", name, closed ? "closed" : "a terminal", advice);
    return false;
}

int command_export(int argc, char **argv)
{
    static const struct syntax syntax = {
        "[--progress] [-q] HEAP",
        "Writes a snapshot of a heap to stdout, as a checksummed stream for nvheap import.\n"
        "HEAP is a heap, which may be in use, or its mount point.",
        FLAG_PROGRESS | FLAG_QUIET, 1, 1};
    struct arguments arguments;
    struct escort escort;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;
    if (!is_stream(STDOUT_FILENO, "stdout", "send the stream to a file or a pipe"))
        return EXIT_USAGE;
    if (!escort_begin(&escort))
        return escort.status;

    /* It could be stuck in a write when its escort dies, and it has nothing to clear up. */
    (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
    struct target source;
    struct progress progress = progress_begin(arguments.flags);
    int err = open_source(&source, arguments.operands[0]);
    if (!err)
        err = snapshot_export(source.heap, STDOUT_FILENO, &progress);
    return finish(&source, progress_end(&progress, err));
}

int command_import(int argc, char **argv)
{
    static const struct syntax syntax = {
        "[--progress] [-q] NEW_HEAP",
        "Makes a heap from the stream of nvheap export on stdin. NEW_HEAP must not exist; it\n"
        "appears once all of the stream has been checked, and the heap is durable.",
        FLAG_PROGRESS | FLAG_QUIET, 1, 1};
    struct arguments arguments;
    struct escort escort;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;
    if (!is_stream(STDIN_FILENO, "stdin", "take the stream from a file or a pipe"))
        return EXIT_USAGE;
    const char *path = arguments.operands[0];
    if (!escort_begin(&escort))
        return clear_up(&escort, path);

    struct progress progress = progress_begin(arguments.flags);
    int err = snapshot_import(STDIN_FILENO, path, &progress);
    return finish(&(struct target){0}, progress_end(&progress, err));
}
