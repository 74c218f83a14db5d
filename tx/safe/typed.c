/* Typed blocks within a transaction: their prefixes, their records and their lists. */
#include "heap/map.h"
#include "tx/safe/internal.h"

int typed_read(struct access *access, uint64_t offset, struct typed *typed)
{
    struct typed_prefix prefix;
    if (offset % LINE_SIZE || offset < FIXED_AREA_END ||
        !heap_contains(access->handle->heap, offset, LINE_SIZE))
        return TYPED_ABSENT;
    int err = tx_read(access->tx, offset, &prefix, sizeof prefix);
    if (err)
        return err;
    return typed_unpack(&prefix, access->seed, offset, typed) ? 0 : TYPED_ABSENT;
}

/* A free chunk is a hole, and a load from one takes space on some file systems. */
int typed_probe(struct access *access, uint64_t offset, struct typed *typed)
{
    struct heap *heap = access->handle->heap;
    struct block block;
    if (!heap_contains(heap, offset, 1) ||
        chunk_state(heap, (uint32_t)(offset / CHUNK_SIZE)) == UNIT_FREE) {
        int err = tx_find(access->tx, offset, &block);
        if (err)
            return err == -EINVAL ? TYPED_ABSENT : err;
    }
    return typed_read(access, offset, typed);
}

int typed_follow(struct access *access, uint64_t pointer, struct typed *typed)
{
    int result = typed_read(access, pointer - PREFIX_SIZE, typed);
    if (result < 0 || (!result && typed->state == TYPED_LIVE && typed->references))
        return result;
    return damage_at(access, pointer);
}

int typed_at_address(struct access *access, const void *address, struct typed *typed)
{
    uint64_t offset = handle_offset(access->handle, address);
    int result = typed_read(access, offset - PREFIX_SIZE, typed);
    if (result < 0 || (!result && typed_is_alive(typed)))
        return result;
    if (!heap_contains(access->handle->heap, offset, 1))
        return fail(EINVAL,
                    "%p is not a typed object of the heap %s: it is in volatile memory, another "
                    "heap or a named object",
                    address, heap_path(access->handle->heap));
    return fail(EINVAL,
                "offset %#zx is not the start of a typed object, or that has been destroyed",
                (size_t)offset);
}

int typed_write(struct access *access, const struct typed *typed)
{
    struct typed_prefix prefix;
    typed_pack(typed, access->seed, &prefix);
    return tx_write(access->tx, typed->offset, &prefix, sizeof prefix);
}

int typed_allocate(struct access *access, struct typed *typed)
{
    return tx_allocate(access->tx, KIND_TYPED, PREFIX_SIZE + typed->size, true, &typed->offset,
                       NULL);
}

int typed_free(struct access *access, const struct typed *typed)
{
    static const struct typed_prefix erased;
    int err = tx_write(access->tx, typed->offset, &erased, sizeof erased);
    return err ? err : tx_free(access->tx, KIND_TYPED, typed->offset);
}

/* ---- Records */

int record_read(struct access *access, const struct typed *typed, void *record)
{
    int err = tx_read(access->tx, typed_data(typed), record, typed->size);
    if (!err && !typed_record_valid(typed, record, access->seed))
        return damage_at(access, typed->offset);
    return err;
}

int record_write(struct access *access, const struct typed *typed, void *record)
{
    typed_record_seal(typed, record, access->seed);
    return tx_write(access->tx, typed_data(typed), record, typed->size);
}

/* ---- Lists. Each step checks the link back, so no damage can make a walk go round. */

static bool is_head(uint64_t offset)
{
    return offset >= LISTS_OFFSET && offset < LISTS_END;
}

static int read_listed(struct access *access, uint64_t offset, enum typed_state state,
                       struct typed *typed)
{
    int result = typed_read(access, offset, typed);
    if (result < 0 || (!result && typed->state == state))
        return result;
    return damage_at(access, offset);
}

int list_advance(struct access *access, struct typed *typed)
{
    uint64_t from = typed->offset, next = typed->next;
    int err = is_head(from) ? tx_read(access->tx, from, &next, sizeof next) : 0;
    if (err || !next)
        return err ? err : TYPED_ABSENT;
    err = read_listed(access, next, typed->state, typed);
    return err || typed->previous == from ? err : damage_at(access, next);
}

/* Points the block after `from`, if there is one, back to `previous`. */
static int relink_next(struct access *access, struct typed from, uint64_t previous, uint64_t *next)
{
    int result = list_advance(access, &from);
    *next = result ? 0 : from.offset;
    if (result)
        return result == TYPED_ABSENT ? 0 : result;
    from.previous = previous;
    return typed_write(access, &from);
}

int list_push(struct access *access, struct typed *typed, uint32_t hash)
{
    struct typed head = list_start(typed->state, hash);
    typed->previous = head.offset;
    int err = relink_next(access, head, typed->offset, &typed->next);
    if (!err)
        err = tx_write(access->tx, head.offset, &typed->offset, sizeof typed->offset);
    return err ? err : typed_write(access, typed);
}

int list_remove(struct access *access, const struct typed *typed)
{
    struct typed before;
    uint64_t next;
    int err = relink_next(access, *typed, typed->previous, &next);
    if (err)
        return err;
    if (is_head(typed->previous))
        return tx_write(access->tx, typed->previous, &next, sizeof next);

    err = read_listed(access, typed->previous, typed->state, &before);
    if (err || before.next != typed->offset)
        return err ? err : damage_at(access, typed->previous);
    before.next = next;
    return typed_write(access, &before);
}
