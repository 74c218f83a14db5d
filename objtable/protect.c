/* Changes an object's table of protected ranges.
 *
 * The data is durable before a checksum of it is, and a range is durably out of the table before
 * its bytes can change. So a crash never makes a range look changed. */
#include <stdlib.h>

#include "objtable/atomic.h"
#include "objtable/internal.h"
#include "objtable/protection.h"

/* Ranges that touch become one up to this length. Joining reads them again, and a file that is
 * protected as it grows must not be read whole each time. */
#define JOINED_MAX (UINT64_C(4) << 20)

static uint64_t end_of(const struct protected_range *range)
{
    return range->offset + range->length;
}

static int compare_offsets(const void *left, const void *right)
{
    uint64_t first = ((const struct protected_range *)left)->offset;
    uint64_t second = ((const struct protected_range *)right)->offset;
    return (first > second) - (first < second);
}

static void append(struct protection *list, uint64_t start, uint64_t end)
{
    list->ranges[list->count++] = (struct protected_range){start, end - start, 0};
}

/* Sorts a list, and joins what overlaps, and what touches if the whole is no longer than `most`. */
static void join(struct protection *list, uint64_t most)
{
    qsort(list->ranges, list->count, sizeof *list->ranges, compare_offsets);
    size_t count = list->count;
    list->count = 0;
    for (size_t i = 0; i < count; i++) {
        struct protected_range range = list->ranges[i];
        struct protected_range *last = list->count ? &list->ranges[list->count - 1] : NULL;
        if (!last || range.offset > end_of(last) ||
            (range.offset == end_of(last) && last->length + range.length > most))
            append(list, range.offset, end_of(&range));
        else if (end_of(&range) > end_of(last))
            last->length = end_of(&range) - last->offset;
    }
}

/* Appends what is in `from` and not in `taken`: at most as many ranges as both have. */
static void subtract(const struct protection *from, const struct protection *taken,
                     struct protection *result)
{
    size_t next = 0;
    for (size_t i = 0; i < from->count; i++) {
        uint64_t at = from->ranges[i].offset;
        uint64_t end = end_of(&from->ranges[i]);
        for (; next < taken->count && taken->ranges[next].offset < end; next++) {
            const struct protected_range *cut = &taken->ranges[next];
            if (cut->offset > at)
                append(result, at, cut->offset);
            if (end_of(cut) > at)
                at = end_of(cut);
            if (at > end)
                break;
        }
        if (at < end)
            append(result, at, end);
    }
}

struct update {
    struct objtable *table;
    uint64_t id;
    struct protection old, asked, new;
    char *piece;
};

static int plan(struct update *update, const struct protected_range *batch, size_t count,
                bool protect)
{
    struct object_info info;
    int err = objtable_stat(update->table, update->id, &info);
    if (!err && !S_ISREG(info.mode))
        err = fail(EINVAL, "object %" PRIu64 " is not a regular file", update->id);
    if (!err)
        err = objtable_protection(update->table, update->id, &update->old);
    if (err)
        return err;

    update->asked.ranges = calloc(count + 1, sizeof *batch);
    update->new.ranges = calloc(2 * update->old.count + count + 1, sizeof *batch);
    update->piece = malloc(DATA_CHECKSUM_PIECE);
    if (!update->asked.ranges || !update->new.ranges || !update->piece)
        return fail(ENOMEM, "no memory to change protection");
    uint64_t size = smaller(info.size, OBJECT_MAX_SIZE);
    for (size_t i = 0; i < count; i++) {
        if (!batch[i].length || batch[i].offset > size || batch[i].length > size - batch[i].offset)
            return fail(EINVAL, "a range is empty, or not within object %" PRIu64, update->id);
        append(&update->asked, batch[i].offset, end_of(&batch[i]));
    }
    join(&update->asked, OBJECT_MAX_SIZE);

    if (protect) {
        for (size_t i = 0; i < update->old.count; i++)
            update->new.ranges[update->new.count++] = update->old.ranges[i];
        subtract(&update->asked, &update->old, &update->new);
        join(&update->new, JOINED_MAX);
    } else {
        subtract(&update->old, &update->asked, &update->new);
    }
    if (update->new.count > PROTECTED_RANGES_MAX)
        return fail(E2BIG, "an object has at most %zu protected ranges", PROTECTED_RANGES_MAX);
    if ((info.flags & OBJECT_ATOMIC) && objtable_stage_changed(update->table, update->id))
        return fail(EBUSY, "atomic object %" PRIu64 " has changes to commit first", update->id);
    return 0;
}

static int sum_range(struct update *update, const struct protected_range *range, uint64_t *sum)
{
    *sum = 0;
    for (uint64_t at = range->offset; at < end_of(range); at += DATA_CHECKSUM_PIECE) {
        ssize_t got = objtable_read(update->table, update->id, update->piece,
                                    smaller(end_of(range) - at, DATA_CHECKSUM_PIECE), at);
        if (got < 0)
            return (int)got;
        *sum = data_checksum_add(*sum, update->table->seed, update->piece, (size_t)got);
    }
    return 0;
}

/* A range that is made from one whose bytes have changed gets a wrong checksum, so that fsck still
 * reports it. The old one is read last, so that a store in between shows as well. */
static int sum_new_ranges(struct update *update)
{
    const struct protected_range *old = update->old.ranges;
    size_t first = 0;
    size_t verified = SIZE_MAX;
    uint64_t present = 0;
    int err = 0;
    for (size_t i = 0; !err && i < update->new.count; i++) {
        struct protected_range *range = &update->new.ranges[i];
        while (first < update->old.count && end_of(&old[first]) <= range->offset)
            first++;
        if (first < update->old.count && old[first].offset == range->offset &&
            old[first].length == range->length) {
            range->checksum = old[first].checksum;
            continue;
        }

        err = sum_range(update, range, &range->checksum);
        bool changed = false;
        for (size_t j = first; !err && j < update->old.count && old[j].offset < end_of(range);
             j++) {
            if (j != verified)
                err = sum_range(update, &old[j], &present);
            verified = j;
            changed |= present != old[j].checksum;
        }
        if (changed)
            range->checksum = ~range->checksum;
    }
    return err;
}

/* The flush is under the lock, or a write could change bytes that a crash would keep protected. */
static int record(struct edit *edit, uint64_t id, const struct protection *protection)
{
    struct object object;
    int err = object_load(edit->table, id, &object);
    if (err)
        return err;
    err = protection->count ? attribute_set(edit, &object, PROTECTION_ATTRIBUTE, protection->ranges,
                                            protection->count * sizeof *protection->ranges, 0)
                            : attribute_remove(edit, &object, PROTECTION_ATTRIBUTE);
    if (err == -ENODATA)
        return 0; /* nothing was protected */
    if (!err)
        err = edit_commit(edit);
    return err ? err : heap_flush(edit->table->heap);
}

static int store(struct objtable *table, uint64_t id, const struct protection *protection)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, record(&edit, id, protection));
}

int objtable_protect(struct objtable *table, uint64_t id, const struct protected_range *batch,
                     size_t count, bool protect)
{
    struct update update = {.table = table, .id = id};
    int err = heap_check_writable(table->heap);
    if (!err)
        err = plan(&update, batch, count, protect);
    if (!err)
        err = objtable_sync(table, id);
    if (!err)
        err = sum_new_ranges(&update);
    if (!err)
        err = store(table, id, &update.new);
    free(update.old.ranges);
    free(update.asked.ranges);
    free(update.new.ranges);
    free(update.piece);
    return err;
}

int objtable_unprotect_all(struct objtable *table, uint64_t id)
{
    return store(table, id, &(struct protection){0});
}
