/* nvheap info: a heap's state, how its mount maps objects, its use of space and its users. */
#include <fts.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "cli/arguments.h"
#include "cli/census.h"
#include "cli/commands.h"
#include "cli/report.h"
#include "cli/target.h"
#include "cli/terminal.h"
#include "heap/survey.h"

static const struct syntax syntax = {
    "[--json] HEAP",
    "Shows a heap's state, how its mount maps objects, its use of space by size class, its log,\n"
    "and who has it open. HEAP is a heap, mounted or not, or its mount point.",
    FLAG_JSON, 1, 1};

struct space {
    uint64_t used, available;
    uint64_t files, file_bytes; /* backing files, and the disk that they take */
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
        if (file->fts_info == FTS_F && strcmp(file->fts_parent->fts_name, OBJECTS_DIRECTORY) == 0 &&
            file->fts_level == 2) {
            space->files++;
            space->file_bytes += (uint64_t)file->fts_statp->st_blocks * 512;
        }
    }
    int err = errno ? fail_errno("cannot read %s", heap_path(heap)) : 0;
    fts_close(tree);
    return err;
}

static const char *state_of(const struct heap_usage *usage, bool damaged, bool as_json)
{
    if (usage->failure)
        return as_json ? "stopped" : "stopped by a failed sync";
    if (usage->trouble || damaged)
        return as_json ? "damaged" : "damaged: run nvheap-fsck";
    if (usage->mounted || usage->processes > 1)
        return "in use";
    if (usage->replayed)
        return as_json ? "left open" : "left open: the next writer recovers it";
    return "closed";
}

#define COMMAND_SIZE 32

/* NULL if /proc does not tell. */
static const char *command_of(uint32_t pid, char command[COMMAND_SIZE])
{
    char path[COMMAND_SIZE];
    snprintf(path, sizeof(path), "/proc/%" PRIu32 "/comm", pid);
    FILE *stream = fopen(path, "re");
    if (!stream)
        return NULL;
    size_t length = fread(command, 1, COMMAND_SIZE, stream);
    fclose(stream);
    if (length)
        command[length - 1] = '\0';
    return length ? command : NULL;
}

static void report_attachment(struct report *report, const struct attachment *attachment)
{
    char buffer[COMMAND_SIZE];
    const char *command = command_of(attachment->pid, buffer);
    const char *role = attachment->mounts      ? "mount"
                       : attachment->snapshots ? "snapshot"
                       : attachment->writes    ? "writer"
                                               : "reader";
    if (report->as_json) {
        json_begin_object(&report->json, NULL);
        if (attachment->pid)
            json_unsigned(&report->json, "pid", attachment->pid);
        else
            json_string(&report->json, "pid", NULL);
        json_string(&report->json, "role", role);
        json_string(&report->json, "command", command);
        json_end_object(&report->json);
    } else if (attachment->pid) {
        printf("%-10" PRIu32 " %-9s ", attachment->pid, role);
        print_escaped(stdout, command ? command : "?");
        putchar('\n');
    } else {
        printf("%-10s %-9s (in another pid namespace)\n", "-", role);
    }
}

static void report_attached(struct report *report, const struct heap *heap)
{
    struct attachment attachment;
    bool first = true;
    if (report->as_json)
        json_begin_array(&report->json, "attached");
    for (uint32_t cursor = 0; heap_next_attachment(heap, &cursor, &attachment); first = false) {
        if (first && !report->as_json)
            printf("\n%-10s %-9s %s\n", "PID", "ROLE", "COMMAND");
        report_attachment(report, &attachment);
    }
    if (report->as_json)
        json_end_array(&report->json);
}

static int show(const struct target *target, bool as_json)
{
    struct heap_usage usage;
    struct objtable_usage table = {0};
    uint64_t nameless_bytes = 0;
    bool table_damaged = false;
    struct space space = {0};
    int err = heap_usage(target->heap, &usage);
    if (!err && (err = objtable_usage(target->table, &table)) == -EUCLEAN) {
        table_damaged = true;
        err = 0;
    }
    if (!err && table.nameless)
        err = objtable_nameless_bytes(target->table, &nameless_bytes);
    if (!err)
        err = measure_space(target->heap, &space);
    if (err)
        return err;
    struct mapping_report mapping = target_mapping(target, NULL);
    struct census census;
    (void)heap_flush(target->heap); /* if it fails, what is in place can still be counted */
    census_take(&census, target->heap);

    /* In a heap in use, an extent that is changing looks damaged. */
    bool damaged = table_damaged || (census.damaged_bytes && usage.processes <= 1);

    struct report report = report_begin(as_json);
    report_text(&report, "heap", heap_path(target->heap));
    report_number(&report, "format", usage.superblock.version);
    report_time(&report, "created", (struct timespec){.tv_sec = (time_t)usage.superblock.created});
    report_text(&report, "state", state_of(&usage, damaged, as_json));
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
    else
        report_text(&report, "daemon_pid", NULL);
    report_text(&report, "mapping", mapping.way);
    report_text(&report, "mapping_reason", mapping.reason);
    if (table_damaged) {
        report_text(&report, "objects", NULL);
        report_text(&report, "nameless", NULL);
    } else {
        report_number(&report, "objects", table.objects);
        report_number(&report, "nameless", table.nameless);
    }
    report_size(&report, "disk_bytes", space.used);
    report_size(&report, "free_bytes", space.available);
    report_number(&report, "backing_files", space.files);
    report_size(&report, "backing_bytes", space.file_bytes);
    report_number(&report, "chunks", usage.chunks);
    report_number(&report, "chunks_used", usage.chunks_used);
    census_report_space(&census, &report);
    report_size(&report, "reclaimable_bytes", census.idle_bytes + nameless_bytes);
    report_size(&report, "log_bytes", usage.log_bytes);
    report_size(&report, "log_capacity", LOG_SIZE - LOG_RECORDS_OFFSET);
    report_number(&report, "log_epoch", usage.log_epoch);
    report_number(&report, "wear_delay_ms", usage.wear_delay_ms);
    census_report_classes(&census, &report);
    report_attached(&report, target->heap);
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
