/* Leaves and the records that they lead to. A leaf is never rearranged: a slot is appended,
 * replaced or cleared, and a lookup finds it by a fingerprint of the key. */
#include <stdlib.h>

#include "tx/containers/container.h"

#define FINGERPRINT_MASK ((UINT64_C(1) << FINGERPRINT_BITS) - 1)

/* The bytes of a key that are in its record's first line. */
#define NEAR_KEY_SIZE (LINE_SIZE - sizeof(struct pair_header))

/* ---- Records */

static uint32_t pair_check(const struct container *container, uint64_t record, uint64_t hash,
                           uint64_t key_size, uint64_t value_size)
{
    return (uint32_t)stamp(container->id, record, hash ^ (key_size << 32 | value_size));
}

int pair_create(const struct container *container, const struct key *key, const void *value,
                size_t value_size, uint64_t *slot)
{
    struct pair_header header = {0, (uint32_t)key->size, (uint32_t)value_size};
    uint64_t record;
    void *bytes;
    int err =
        node_allocate(container, sizeof header + key->size + value_size, false, &record, &bytes);
    if (err)
        return err;

    header.check = pair_check(container, record, key->hash, key->size, value_size);
    bytes = mempcpy(bytes, &header, sizeof header);
    memcpy(mempcpy(bytes, key->bytes, key->size), value, value_size);
    *slot = record / LINE_SIZE << FINGERPRINT_BITS | (key->hash & FINGERPRINT_MASK);
    return 0;
}

/* Reads a record, with its key into `buffer`, which has room for the longest. */
static int pair_read(const struct container *container, uint64_t slot, uint8_t *buffer,
                     struct pair *pair)
{
    uint64_t record = slot_record(slot);
    struct {
        struct pair_header header;
        uint8_t key[NEAR_KEY_SIZE];
    } line;
    int err = tx_read(container->tx, record, &line, sizeof line);
    if (err)
        return err;
    size_t size = line.header.key_size;
    if (size > NVH_KEY_MAX)
        return container_damaged(container, "the record", record);

    memcpy(buffer, line.key, NEAR_KEY_SIZE);
    if (size > NEAR_KEY_SIZE)
        err = tx_read(container->tx, record + LINE_SIZE, buffer + NEAR_KEY_SIZE,
                      size - NEAR_KEY_SIZE);
    if (err)
        return err;

    uint64_t hash = key_hash(container, buffer, size);
    *pair = (struct pair){slot, {buffer, size, hash}, line.header.value_size};
    if (line.header.check != pair_check(container, record, hash, size, pair->value_size))
        return container_damaged(container, "the record", record);
    return 0;
}

/* ---- Leaves */

static uint64_t leaf_shortfall(const struct container *container, uint64_t node,
                               const struct leaf *leaf)
{
    return stamp(container->id, node, LEAF_SLOTS) - node_sum(leaf);
}

int leaf_read(const struct container *container, uint64_t node, struct leaf *leaf)
{
    int err = tx_read(container->tx, node, leaf, sizeof *leaf);
    if (!err && leaf_shortfall(container, node, leaf))
        return container_damaged(container, "the leaf", node);
    return err;
}

/* Gives a bit for each word whose low bits match: those at even indexes in the low half, and those
 * at odd ones in the high half. Reading every word costs less than a branch that cannot be
 * foreseen. */
static uint64_t match_fingerprints(const struct leaf *leaf, uint64_t hash)
{
    typedef uint32_t halves __attribute__((vector_size(16), aligned(8), may_alias));
    const halves *vectors = (const halves *)leaf;
    const uint32_t mask = FINGERPRINT_MASK, fingerprint = hash & mask;
    halves low = {0}, high = {0};
#pragma GCC unroll 16
    for (unsigned i = 16; i--;) {
        low += low - (halves)((vectors[i] & mask) == fingerprint);
        high += high - (halves)((vectors[i + 16] & mask) == fingerprint);
    }
    low |= high << 16;
    return low[0] | (uint64_t)low[2] << 32;
}

/* The usual case, in which the record is that of a short key and the key is the one wanted. It is
 * read in place, and its key need not be hashed. */
static bool is_short_match(const struct container *container, const struct key *key, uint64_t slot,
                           const uint8_t *line, struct pair *pair)
{
    const struct pair_header *header = (const struct pair_header *)line;
    *pair = (struct pair){slot, *key, ONCE(header->value_size)};
    return header->key_size == key->size &&
           memcmp(line + sizeof *header, key->bytes, key->size) == 0 &&
           header->check ==
               pair_check(container, slot_record(slot), key->hash, key->size, pair->value_size);
}

static __attribute__((noinline)) int match_slowly(const struct container *container,
                                                  const struct key *key, uint64_t slot,
                                                  struct pair *pair, bool *same)
{
    uint8_t buffer[NVH_KEY_MAX];
    int err = pair_read(container, slot, buffer, pair);
    *same = !err && key_compare(pair->key, *key) == 0;
    pair->key = *key;
    return err;
}

static int match(const struct container *container, const struct key *key, uint64_t slot,
                 struct pair *pair, bool *same)
{
    __builtin_prefetch(container->base + slot_record(slot) + LINE_SIZE);
    if (key->size <= NEAR_KEY_SIZE) {
        _Alignas(struct pair_header) uint8_t scratch[LINE_SIZE];
        const void *line;
        int err = tx_view(container->tx, slot_record(slot), LINE_SIZE, scratch, &line);
        *same = !err && is_short_match(container, key, slot, line, pair);
        if (err || *same)
            return err;
    }
    return match_slowly(container, key, slot, pair, same);
}

int leaf_search(const struct container *container, uint64_t node, const struct key *key,
                struct leaf *scratch, const struct leaf **leaf, unsigned *index, struct pair *pair)
{
    const void *view;
    *index = LEAF_SLOTS;
    int err = tx_view(container->tx, node, sizeof *scratch, scratch, &view);
    if (err)
        return err;
    *leaf = view;
    if (leaf_shortfall(container, node, *leaf))
        return container_damaged(container, "the leaf", node);

    for (uint64_t bits = match_fingerprints(*leaf, key->hash); !err && bits; bits &= bits - 1) {
        unsigned bit = (unsigned)__builtin_ctzll(bits), at = bit % 32 * 2 + bit / 32;
        uint64_t slot = at < LEAF_SLOTS ? ONCE((*leaf)->slots[at]) : 0;
        bool same = false;
        err = slot ? match(container, key, slot, pair, &same) : 0;
        if (same) {
            *index = at;
            break;
        }
    }
    return err;
}

unsigned leaf_count(const struct leaf *leaf)
{
    unsigned count = 0;
    for (unsigned i = 0; i < LEAF_SLOTS; i++)
        count += leaf->slots[i] != 0;
    return count;
}

unsigned leaf_vacancy(const struct leaf *leaf)
{
    unsigned index = LEAF_SLOTS;
    while (index && !leaf->slots[index - 1])
        index--;
    if (index < LEAF_SLOTS)
        return index;
    for (index = 0; index < LEAF_SLOTS && leaf->slots[index];)
        index++;
    return index;
}

int leaf_set(const struct container *container, uint64_t node, struct leaf *leaf, unsigned index,
             uint64_t slot)
{
    leaf->balance += leaf->slots[index] - slot;
    leaf->slots[index] = slot;
    int err = tx_write(container->tx, node + index * sizeof slot, &slot, sizeof slot);
    return err ? err
               : tx_write(container->tx, node + offsetof(struct leaf, balance), &leaf->balance,
                          sizeof leaf->balance);
}

int leaf_create(const struct container *container, const struct pair *pairs, unsigned count,
                uint64_t *node)
{
    void *bytes;
    int err = node_allocate(container, sizeof(struct leaf), true, node, &bytes);
    if (err)
        return err;
    struct leaf *leaf = bytes;
    for (unsigned i = 0; i < count; i++)
        leaf->slots[i] = pairs[i].slot;
    leaf->balance = leaf_shortfall(container, *node, leaf);
    return 0;
}

int leaf_merge(const struct container *container, uint64_t from, uint64_t into, unsigned *pairs)
{
    struct leaf source, target;
    int err = leaf_read(container, from, &source);
    if (!err)
        err = leaf_read(container, into, &target);
    if (err)
        return err;

    unsigned moved = leaf_count(&source);
    *pairs = moved + leaf_count(&target);
    if (moved && *pairs > LEAF_MERGED) {
        *pairs = LEAF_SLOTS + 1;
        return 0;
    }
    for (unsigned i = 0; !err && i < LEAF_SLOTS; i++)
        if (source.slots[i])
            err = leaf_set(container, into, &target, leaf_vacancy(&target), source.slots[i]);
    return err ? err : node_free(container, from);
}

/* ---- Rosters */

static int roster_reserve(struct roster *roster, size_t size)
{
    if (size <= roster->capacity)
        return 0;
    uint8_t *keys = realloc(roster->keys, 2 * size);
    if (!keys)
        return fail(ENOMEM, "out of memory for the keys of a leaf");
    roster->keys = keys;
    roster->capacity = 2 * size;
    return 0;
}

int leaf_list(const struct container *container, uint64_t node, struct roster *roster)
{
    struct leaf leaf;
    roster->count = 0;
    int err = leaf_read(container, node, &leaf);
    if (err)
        return err;
    for (unsigned i = 0; i < LEAF_SLOTS; i++) {
        __builtin_prefetch(container->base + slot_record(leaf.slots[i]));
        __builtin_prefetch(container->base + slot_record(leaf.slots[i]) + LINE_SIZE);
    }

    size_t used = 0;
    for (unsigned i = 0; i < LEAF_SLOTS; i++) {
        if (!leaf.slots[i])
            continue;
        struct pair *pair = &roster->pairs[roster->count++];
        err = roster_reserve(roster, used + NVH_KEY_MAX);
        if (!err)
            err = pair_read(container, leaf.slots[i], roster->keys + used, pair);
        if (err)
            return err;
        used += pair->key.size;
    }

    /* The keys may have moved as their buffer grew. */
    used = 0;
    for (unsigned i = 0; i < roster->count; i++) {
        roster->pairs[i].key.bytes = roster->keys + used;
        used += roster->pairs[i].key.size;
    }
    return 0;
}
