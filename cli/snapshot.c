/* nvheap snapshot, export and import. */
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/escort.h"
#include "cli/progress.h"
#include "cli/report.h"
#include "cli/target.h"
#include "cli/terminal.h"
#include "snapshot/snapshot.h"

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
