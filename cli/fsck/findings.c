/* Collects findings and says where each is. Most are made before any path is known. */
#include <inttypes.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>

#include "cli/fsck/check.h"
#include "cli/size.h"

/* Room for the start of a path that does not reach the root: "#", an id and a slash. */
#define PATH_PREFIX_SIZE 24

static void add(struct check *check, struct finding finding)
{
    (void)PUSH(check, check->findings, finding);
}

static char *keep_text(struct check *check, const char *text)
{
    return check_keep(check, text, strlen(text) + 1);
}

void found_at(struct check *check, enum problem_id problem, uint64_t offset, const char *place, ...)
{
    char text[2 * STEP_PATH_SIZE];
    va_list arguments;
    va_start(arguments, place);
    vsnprintf(text, sizeof(text), place, arguments);
    va_end(arguments);
    add(check, (struct finding){problem, .offset = offset, .place = keep_text(check, text)});
}

void found_in_block(struct check *check, enum problem_id problem, uint64_t offset, uint64_t size)
{
    found_at(check, problem, offset, "%s at offset %" PRIu64 " of the chunk file", SIZE_TEXT(size),
             offset);
}

void found_in_object(struct check *check, enum problem_id problem, uint64_t id, uint64_t offset)
{
    add(check, (struct finding){problem, .object = id, .offset = offset});
}

/* The path of an object, through the given name record if that is not 0. Where the names give out,
 * or the path gets too long, it starts with the id of the directory that was reached. */
static char *path_of(struct check *check, uint64_t id, uint64_t name)
{
    char path[PATH_PREFIX_SIZE + PATH_MAX];
    char *end = path + sizeof(path) - 1, *start = end;
    *end = '\0';
    while (name && end - start < PATH_MAX - OBJECT_NAME_MAX - 2) {
        const struct name_record *record = image_at(check, name);
        if (start != end)
            *--start = '/';
        start -= record->name_length;
        memcpy(start, name_record_text(record), record->name_length);
        id = record->owner;
        const struct object *owner = object_find(check, id);
        name = owner ? owner->name : 0;
    }
    if (id == OBJECT_ROOT)
        return keep_text(check, start == end ? "/" : start);

    char prefix[PATH_PREFIX_SIZE];
    int length = snprintf(prefix, sizeof(prefix), "#%" PRIu64 "%s", id, start == end ? "" : "/");
    return keep_text(check, memcpy(start - length, prefix, length));
}

static uint64_t size_of(struct check *check, const struct object *object)
{
    return object && !S_ISDIR(object->mode) ? object_entry(check, object)->size : 0;
}

void found_in_name(struct check *check, enum problem_id problem, uint64_t offset)
{
    const struct name_record *record = image_at(check, offset);
    if (name_kind(record) == KIND_ATTRIBUTE) {
        found_in_object(check, problem, record->owner, offset);
        return;
    }
    add(check, (struct finding){problem, record->object, offset, path_of(check, 0, offset),
                                size_of(check, object_find(check, record->object))});
}

void findings_describe(struct check *check)
{
    for (size_t i = 0; i < check->findings.count && !check->error; i++) {
        struct finding *finding = &check->findings.items[i];
        if (finding->place)
            continue;
        const struct object *object = object_find(check, finding->object);
        finding->place = path_of(check, finding->object, object ? object->name : 0);
        finding->size = size_of(check, object);
    }
}

void findings_report(struct check *check)
{
    struct fsck_result *result = check->result;
    for (size_t i = 0; i < check->findings.count; i++) {
        const struct finding *found = &check->findings.items[i];
        struct fsck_finding finding = {&problems[found->problem], found->place, found->object,
                                       found->size, found->offset};
        if (!result->problems++)
            snprintf(result->first, sizeof(result->first), "%.300s: %s", finding.place,
                     finding.problem->what);
        result->lossy += finding.problem->cost == FIX_LOSSY;
        result->unfixable += finding.problem->cost == FIX_NONE;
        if (check->options->report)
            check->options->report(&finding, check->options->argument);
    }
    check->findings.count = 0;
}
