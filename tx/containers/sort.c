/* Puts the pairs of a leaf in order, for a split or a scan. */
#include "tx/containers/container.h"

_Static_assert(LEAF_SLOTS == 63, "an index takes six bits");

static bool precedes(const struct pair *left, const struct pair *right, bool by_hash)
{
    return by_hash ? left->key.hash < right->key.hash : key_compare(left->key, right->key) < 0;
}

/* The four bytes of a key after the first `skipped`, padded with zeros. */
static uint32_t key_head(struct key key, size_t skipped)
{
    uint32_t head = 0;
    for (size_t i = skipped; i < skipped + sizeof head; i++)
        head = head << 8 | (i < key.size ? key.bytes[i] : 0);
    return head;
}

/* Orders the pairs by 25 bits of each, with no branch to mispredict: a pair's place is the number
 * of those below it. The index in the low bits keeps two from having one place. */
static void sort_roughly(struct roster *roster, bool by_hash)
{
    typedef int32_t four __attribute__((vector_size(16)));
    union {
        int32_t each[LEAF_SLOTS + 1];
        four fours[(LEAF_SLOTS + 1) / 4];
    } heads;
    struct pair pairs[LEAF_SLOTS];
    unsigned count = roster->count;
    memcpy(pairs, roster->pairs, count * sizeof *pairs);

    struct key common = pairs[0].key;
    for (unsigned i = 1; !by_hash && i < count; i++)
        common.size = key_common_prefix(common, pairs[i].key);
    for (unsigned i = 0; i < count; i++) {
        uint32_t head = by_hash ? pairs[i].key.hash >> 32 : key_head(pairs[i].key, common.size);
        heads.each[i] = (int32_t)(head >> 7 << 6 | i);
    }
    for (unsigned i = count; i % 4; i++)
        heads.each[i] = INT32_MAX;

    for (unsigned i = 0; i < count; i++) {
        four below = {0};
        for (unsigned j = 0; j * 4 < count; j++)
            below -= heads.fours[j] < heads.each[i];
        roster->pairs[below[0] + below[1] + below[2] + below[3]] = pairs[i];
    }
}

/* Insertion settles the few that the rough order leaves in doubt. */
void roster_sort(struct roster *roster, bool by_hash)
{
    if (roster->count < 2)
        return;
    sort_roughly(roster, by_hash);
    struct pair *pairs = roster->pairs;
    for (unsigned i = 1; i < roster->count; i++) {
        if (!precedes(&pairs[i], &pairs[i - 1], by_hash))
            continue;
        struct pair pair = pairs[i];
        unsigned low = 0;
        for (unsigned high = i - 1; low < high;) {
            unsigned middle = (low + high) / 2;
            if (precedes(&pair, &pairs[middle], by_hash))
                high = middle;
            else
                low = middle + 1;
        }
        memmove(&pairs[low + 1], &pairs[low], (i - low) * sizeof pair);
        pairs[low] = pair;
    }
}
