/* nvheap ls: lists a directory of a heap by name, going on past what is damaged. */
#include <inttypes.h>
#include <search.h>
#include <string.h>
#include <sys/stat.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/describe.h"
#include "cli/target.h"
#include "cli/terminal.h"

static const struct syntax syntax = {
    "[-R] [--json] HEAP [DIRECTORY]",
    "Lists objects with their mode, home, size and time. HEAP is a heap, mounted or not, or a\n"
    "path in its mount.",
    FLAG_JSON | FLAG_RECURSIVE, 1, 2};

struct item {
    char *path;
    uint64_t id;
};

/* The items still to print form a stack, so that no depth of directories can overflow ours. */
struct listing {
    struct objtable *table;
    unsigned flags;
    struct report report;
    struct item *items;
    size_t count, capacity;
    const char *directory; /* the path of the one being read */
    void *entered;         /* a tree of directory ids, since damage could make a cycle */
    int status;
};

static int push(struct listing *listing, const char *name, uint64_t id)
{
    if (listing->count == listing->capacity) {
        size_t capacity = listing->capacity * 2 + 64;
        struct item *items = reallocarray(listing->items, capacity, sizeof(*items));
        if (!items)
            return fail(ENOMEM, "out of memory");
        listing->items = items;
        listing->capacity = capacity;
    }
    struct item *item = &listing->items[listing->count];
    item->id = id;
    if (asprintf(&item->path, "%s%s%s", listing->directory, *listing->directory ? "/" : "", name) <
        0)
        return fail(ENOMEM, "out of memory");
    listing->count++;
    return 0;
}

static int push_entry(const struct directory_entry *entry, void *listing)
{
    return push(listing, entry->name, entry->id);
}

static int compare_descending(const void *left, const void *right)
{
    return strcmp(((const struct item *)right)->path, ((const struct item *)left)->path);
}

static int compare_ids(const void *left, const void *right)
{
    return ((uintptr_t)left > (uintptr_t)right) - ((uintptr_t)left < (uintptr_t)right);
}

static void keep_id(void *id)
{
    (void)id;
}

static int push_directory(struct listing *listing, const char *path, uint64_t id)
{
    void *key = (void *)(uintptr_t)id;
    if (tfind(key, &listing->entered, compare_ids))
        return 0;
    if (!tsearch(key, &listing->entered, compare_ids))
        return fail(ENOMEM, "out of memory");

    size_t first = listing->count;
    listing->directory = path;
    int err = objtable_list(listing->table, id, 0, false, push_entry, listing);
    listing->directory = "";
    if (listing->count > first)
        qsort(listing->items + first, listing->count - first, sizeof(struct item),
              compare_descending);
    return err;
}

static void print_item(struct listing *listing, const char *path, const struct object_info *info)
{
    if (listing->report.as_json) {
        json_begin_object(&listing->report.json, NULL);
        describe_object(&listing->report, path, info);
        json_end_object(&listing->report.json);
        return;
    }
    char mode[MODE_TEXT_LENGTH], time[TIME_TEXT_LENGTH];
    printf("%s %-8s %13" PRIu64 " %s ", describe_mode(info->mode, mode),
           S_ISREG(info->mode) ? describe_home(info) : "-", info->size,
           time_format(info->mtime.tv_sec, time));
    print_escaped(stdout, path);
    putchar('\n');
}

/* An object that was removed while we listed is no error. */
static void note_failure(struct listing *listing, const char *path, int err)
{
    if (err && err != -ESTALE)
        listing->status = complain("\"%s\": %s", *path ? path : "/", error_message());
}

static void list(struct listing *listing, const char *name, const struct object_info *top)
{
    if (S_ISDIR(top->mode))
        note_failure(listing, name, push_directory(listing, "", top->id));
    else
        print_item(listing, name, top);

    while (listing->count) {
        struct item item = listing->items[--listing->count];
        struct object_info info;
        int err = objtable_stat(listing->table, item.id, &info);
        if (!err)
            print_item(listing, item.path, &info);
        if (!err && S_ISDIR(info.mode) && (listing->flags & FLAG_RECURSIVE))
            err = push_directory(listing, item.path, item.id);
        note_failure(listing, item.path, err);
        free(item.path);
    }
    free(listing->items);
    tdestroy(listing->entered, keep_id);
}

int command_ls(int argc, char **argv)
{
    struct arguments arguments;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;

    struct target target;
    struct object_info top;
    int err = target_find(&target, arguments.operands[0], arguments.operands[1]);
    if (!err)
        err = target_open(&target, HEAP_RDONLY);
    if (!err)
        err = target_resolve(&target, &top);
    if (err)
        return target_close(&target, err);

    struct listing listing = {.table = target.table,
                              .flags = arguments.flags,
                              .report = {arguments.flags & FLAG_JSON, {.stream = stdout}}};
    if (listing.report.as_json)
        json_begin_array(&listing.report.json, NULL);
    list(&listing, target.name, &top);
    if (listing.report.as_json)
        json_end_array(&listing.report.json);
    return target_close(&target, 0) | listing.status;
}
