/* nvheap info: a heap's state, its use of space, and how its mount maps objects. */
#include <fts.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/report.h"
#include "cli/target.h"

static const struct syntax syntax = {
    "[--json] HEAP",
    "Shows a heap's state and its use of space, and whether its mount maps objects directly.\n"
    "HEAP is a heap, mounted or not, or its mount point.",
    FLAG_JSON, 1, 1};

struct space {
    uint64_t used, available;
};

/* Adds up what du would. A file that vanishes meanwhile counts for nothing. */
static int measure_space(struct heap *heap, struct space *space)
{
    struct statvfs disk;
    if (fstatvfs(heap_directory(heap), &disk))
        return fail_errno("cannot ask for the free space of %s", heap_path(heap));
    *space = (struct space){.available = (uint64_t)disk.f_bavail * disk.f_frsize};

    char *roots[] = {(char *)heap_path(heap), NULL};
    FTS *tree = fts_open(roots, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR | FTS_XDEV, NULL);
    if (!tree)
        return fail_errno("cannot read %s", heap_path(heap));
    for (const FTSENT *file; (file = fts_read(tree));) {
        if (file->fts_info == FTS_F || file->fts_info == FTS_D)
            space->used += (uint64_t)file->fts_statp->st_blocks * 512;
    }
    int err = errno ? fail_errno("cannot read %s", heap_path(heap)) : 0;
    fts_close(tree);
    return err;
}

static const char *state_of(const struct heap_usage *usage)
{
    if (usage->failure)
        return "stopped by a failed sync";
    if (usage->trouble)
        return "damaged: run nvheap-fsck";
    if (usage->mounted || usage->processes > 1)
        return "in use";
    return usage->replayed ? "left open: the next writer recovers it" : "closed";
}

static int show(const struct target *target, bool as_json)
{
    struct heap_usage usage;
    struct objtable_usage table;
    struct space space = {0};
    int err = heap_usage(target->heap, &usage);
    if (!err)
        err = objtable_usage(target->table, &table);
    if (!err)
        err = measure_space(target->heap, &space);
    if (err)
        return err;
    struct mapping_report mapping = target_mapping(target, NULL);

    struct report report = report_begin(as_json);
    report_text(&report, "heap", heap_path(target->heap));
    report_number(&report, "format", usage.superblock.version);
    report_time(&report, "created", (struct timespec){.tv_sec = (time_t)usage.superblock.created});
    report_text(&report, "state", state_of(&usage));
    report_text(&report, "failure", usage.failure ? strerror(abs(usage.failure)) : NULL);
    report_number(&report, "processes", usage.processes ? usage.processes - 1 : 0);
    report_text(&report, "durability",
                usage.durability == DURABILITY_DETECT ? NULL : durability_name(usage.durability));
    if (as_json || usage.emulated)
        report_flag(&report, "emulated", usage.emulated);
    report_flag(&report, "mounted", usage.mounted);
    report_text(&report, "mount_point", target->mounted ? target->mount.point : NULL);
    if (mapping.daemon)
        report_number(&report, "daemon_pid", mapping.daemon);
    report_text(&report, "mapping", mapping.way);
    report_text(&report, "mapping_reason", mapping.reason);
    report_number(&report, "objects", table.objects);
    report_number(&report, "nameless", table.nameless);
    report_size(&report, "disk_bytes", space.used);
    report_size(&report, "free_bytes", space.available);
    report_number(&report, "chunks", usage.chunks);
    report_number(&report, "chunks_used", usage.chunks_used);
    report_size(&report, "log_bytes", usage.log_bytes);
    report_number(&report, "wear_delay_ms", usage.wear_delay_ms);
    report_end(&report);
    return 0;
}

int command_info(int argc, char **argv)
{
    struct arguments arguments;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;

    struct target target;
    int err = target_find(&target, arguments.operands[0], NULL);
    if (!err)
        err = target_open(&target, HEAP_RDONLY);
    if (!err)
        err = show(&target, arguments.flags & FLAG_JSON);
    return target_close(&target, err);
}
