/* Reads an object's protected ranges, and keeps changes off them. */
#include "objtable/protection.h"

#include <stdlib.h>
#include <string.h>

#include "objtable/stage.h"

#define COMPARED_AT_ONCE (2 * BLOCK_SIZE)

static bool ranges_valid(const struct protection *protection)
{
    uint64_t end = 0;
    for (size_t i = 0; i < protection->count; i++) {
        const struct protected_range *range = &protection->ranges[i];
        if (range->offset < end || range->offset >= OBJECT_MAX_SIZE || !range->length ||
            range->length > OBJECT_MAX_SIZE - range->offset)
            return false;
        end = range->offset + range->length;
    }
    return true;
}

int protection_parse(const void *value, size_t length, struct protection *protection)
{
    *protection = (struct protection){length / sizeof *protection->ranges, malloc(length + 1)};
    int err = 0;
    if (protection->ranges)
        memcpy(protection->ranges, value, length);
    else
        err = fail(ENOMEM, "no memory for a table of protected ranges");
    if (!err && (length % sizeof *protection->ranges || !ranges_valid(protection)))
        err = fail(EUCLEAN, "a table of protected ranges is damaged; run nvheap unprotect on it");
    if (err) {
        free(protection->ranges);
        *protection = (struct protection){0};
    }
    return err;
}

static int load(struct objtable *table, const struct object *object, struct protection *protection)
{
    struct name name;
    *protection = (struct protection){0};
    if (object->entry.attribute_bytes < sizeof PROTECTION_ATTRIBUTE)
        return 0;
    int err = name_find(table, KIND_ATTRIBUTE, object->entry.id, PROTECTION_ATTRIBUTE, &name);
    if (err || !name.offset)
        return err;

    size_t length = name.record.value_length;
    void *value = malloc(length + 1);
    if (!value)
        return fail(ENOMEM, "no memory for a table of protected ranges");
    err = name_load(table, KIND_ATTRIBUTE, name_item(&name), &name, value, length);
    if (!err)
        err = protection_parse(value, length, protection);
    free(value);
    return err;
}

int objtable_protection(struct objtable *table, uint64_t id, struct protection *protection)
{
    struct object object;
    *protection = (struct protection){0};
    int err = table_lock(table);
    if (err)
        return err;
    err = object_load(table, id, &object);
    if (!err)
        err = load(table, &object, protection);
    table_unlock(table);
    return err;
}

static int refuse(uint64_t id, uint64_t offset)
{
    return fail(EPERM, "byte %" PRIu64 " of object %" PRIu64 " is protected", offset, id);
}

/* Frees the ranges. */
static int check_clear(struct protection *protection, uint64_t id, uint64_t start, uint64_t end)
{
    int err = 0;
    for (size_t i = 0; !err && i < protection->count; i++) {
        const struct protected_range *range = &protection->ranges[i];
        if (start < end && range->offset < end && start < range->offset + range->length)
            err = refuse(id, larger(range->offset, start));
    }
    free(protection->ranges);
    return err;
}

int protection_check(struct objtable *table, const struct object *object, uint64_t start,
                     uint64_t end)
{
    struct protection protection;
    int err = load(table, object, &protection);
    return err ? err : check_clear(&protection, object->entry.id, start, end);
}

int protection_check_unlocked(struct objtable *table, uint64_t id, uint64_t start, uint64_t end)
{
    struct protection protection;
    int err = objtable_protection(table, id, &protection);
    return err ? err : check_clear(&protection, id, start, end);
}

static int check_same(struct objtable *table, uint64_t id, const char *bytes, uint64_t length,
                      uint64_t offset)
{
    char stored[COMPARED_AT_ONCE];
    for (uint64_t done = 0; done < length; done += sizeof stored) {
        size_t part = smaller(length - done, sizeof stored);
        ssize_t got = objtable_read(table, id, stored, part, offset + done);
        if (got < 0)
            return (int)got;
        if ((size_t)got < part || memcmp(stored, bytes + done, part) != 0)
            return refuse(id, offset + done);
    }
    return 0;
}

/* A commit without the refused bytes would be a state that its writer never had. */
static void spoil_stage(struct objtable *table, uint64_t id, int refusal)
{
    struct stage *stage = stage_enter(table, id, true);
    if (!stage)
        return;
    if (!stage->failure)
        stage->failure = refusal;
    stage->changed = true;
    stage_leave(stage, 0);
}

int protection_write_around(struct objtable *table, uint64_t id, const char *bytes, size_t length,
                            uint64_t offset)
{
    struct protection protection;
    int err = objtable_protection(table, id, &protection);
    int refusal = 0;
    uint64_t at = offset;
    uint64_t end = offset + length;
    for (size_t i = 0; !err && i < protection.count && at < end; i++) {
        const struct protected_range *range = &protection.ranges[i];
        uint64_t start = smaller(range->offset, end);
        uint64_t stop = smaller(range->offset + range->length, end);
        if (start > at) {
            err = data_write_unprotected(table, id, bytes + (at - offset), start - at, at);
            at = start;
        }
        if (stop > at) {
            if (!err && !refusal)
                refusal = check_same(table, id, bytes + (at - offset), stop - at, at);
            at = stop;
        }
    }
    if (!err && at < end)
        err = data_write_unprotected(table, id, bytes + (at - offset), end - at, at);
    free(protection.ranges);
    if (refusal)
        spoil_stage(table, id, refusal);
    return err ? err : refusal;
}

/* The pin's own descriptor would count as a user, so the question is put through it. */
static int find_bypassers(struct objtable *table, uint64_t id)
{
    struct object object;
    int err = object_load(table, id, &object);
    int pinners = err ? err : heap_pinners(table->heap, id);
    if (pinners < 0)
        return pinners;

    int found = 0;
    if ((object.entry.flags & OBJECT_FIXED) && (pinners & PINNED_ELSEWHERE))
        found |= BYPASS_LIBRARY;
    const struct pin *pin = pin_find(table, id);
    if ((object.entry.flags & OBJECT_DIRECT) &&
        (pin && pin->fd >= 0 ? heap_file_has_others(pin->fd)
                             : heap_file_in_use(table->heap, object.entry.file)))
        found |= BYPASS_DIRECT;
    return found;
}

int objtable_bypassers(struct objtable *table, uint64_t id)
{
    int err = heap_reap(table->heap);
    if (!err)
        err = table_lock(table);
    if (err)
        return err;
    int found = find_bypassers(table, id);
    table_unlock(table);
    return found;
}
