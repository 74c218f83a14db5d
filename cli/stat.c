/* nvheap stat: one object, where its records and data lie, and how a mount maps it. */
#include <inttypes.h>
#include <sys/stat.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/describe.h"
#include "cli/target.h"
#include "heap/backing.h"

static const struct syntax syntax = {
    "[--json] HEAP NAME | [--json] FILE",
    "Shows an object, and where it lies in the heap's files. HEAP is a heap, mounted or not, or\n"
    "its mount point. FILE is a path in a mount.",
    FLAG_JSON, 1, 2};

static void report_places(struct report *report, const struct object_info *info)
{
    char backing[BACKING_PATH_SIZE];
    bool mappable = info->flags & OBJECT_MAPPABLE;
    if (mappable)
        heap_file_path(info->file, backing);

    report_text(report, "entry_file", CHUNKS_FILE);
    report_number(report, "entry_offset", info->entry_offset);
    report_text(report, "header_file", CHUNKS_FILE);
    report_number(report, "header_offset", info->header_offset);
    report_text(report, "data_file", mappable ? backing : CHUNKS_FILE);
    report_number(report, "data_offset", mappable ? 0 : info->address);
}

static int show(const struct target *target, bool as_json)
{
    struct object_info info;
    int err = target_resolve(target, &info);
    if (err)
        return err;

    char link[PATH_MAX] = "";
    if (S_ISLNK(info.mode)) {
        ssize_t length = objtable_read(target->table, info.id, link, sizeof(link) - 1, 0);
        if (length < 0)
            return (int)length;
    }

    struct report report = report_begin(as_json);
    describe_object(&report, *target->name ? target->name : "/", &info);
    if (S_ISLNK(info.mode))
        report_text(&report, "target", link);
    if (info.flags & OBJECT_FIXED)
        report_size(&report, "fixed_size", info.fixed_size);
    if (info.flags & OBJECT_SEALED) {
        char digits[17];
        snprintf(digits, sizeof(digits), "%016" PRIx64, info.data_checksum);
        report_text(&report, "checksum", digits);
    }
    report_places(&report, &info);
    if (S_ISREG(info.mode)) {
        struct mapping_report mapping = target_mapping(target, &info);
        report_text(&report, "mapping", mapping.way);
        report_text(&report, "mapping_reason", mapping.reason);
    }
    report_end(&report);
    return 0;
}

int command_stat(int argc, char **argv)
{
    struct arguments arguments;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;

    struct target target;
    int err = target_find(&target, arguments.operands[0], arguments.operands[1]);
    if (!err)
        err = target_open(&target, HEAP_RDONLY);
    if (!err)
        err = show(&target, arguments.flags & FLAG_JSON);
    return target_close(&target, err);
}
