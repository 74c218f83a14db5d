/* Searching, appending to and rebuilding the branches of a tree. */
#include "tx/containers/branch.h"

#include <endian.h>
#include <stdlib.h>

#define BRANCH_SIZE_MAX (sizeof(struct branch) + (BRANCH_ENTRIES + BRANCH_TAIL + 1) * NVH_KEY_MAX)

static uint64_t index_shortfall(const struct container *container, uint64_t node,
                                const struct branch_index *index)
{
    return stamp(container->id, node, BRANCH_ENTRIES) - node_sum(index);
}

static bool counts_are_sane(unsigned count, unsigned sorted, unsigned prefix_size)
{
    return sorted && sorted <= count && count <= BRANCH_ENTRIES && prefix_size <= BRANCH_PREFIX;
}

int branch_read(const struct container *container, uint64_t node, struct branch_index *index)
{
    int err = tx_read(container->tx, node, index, sizeof *index);
    if (err)
        return err;
    if (index_shortfall(container, node, index) ||
        !counts_are_sane(index->count, index->sorted, index->prefix_size) ||
        index->used < sizeof(struct branch) || index->used > index->size ||
        index->size > BRANCH_SIZE_MAX)
        return container_damaged(container, "the branch", node);
    return 0;
}

static int write_index(const struct container *container, uint64_t node, struct branch_index *index,
                       size_t length)
{
    index->balance += index_shortfall(container, node, index);
    return tx_write(container->tx, node, index, length);
}

/* ---- Separators and heads */

static uint64_t separator_position(uint64_t node, unsigned entry)
{
    return node + offsetof(struct branch, separators) + entry * sizeof(struct separator);
}

static struct separator describe(const struct container *container, struct key key,
                                 uint32_t position)
{
    return (struct separator){position, (uint16_t)key.size,
                              (uint16_t)key_hash(container, key.bytes, key.size)};
}

int branch_separator(const struct container *container, uint64_t node, unsigned entry,
                     struct key_copy *separator)
{
    struct separator stored;
    int err = tx_read(container->tx, separator_position(node, entry), &stored, sizeof stored);
    if (err)
        return err;
    if (!stored.size || stored.size > NVH_KEY_MAX || stored.position > BRANCH_SIZE_MAX)
        return container_damaged(container, "a separator of the branch", node);
    separator->size = stored.size;
    err = tx_read(container->tx, node + stored.position, separator->bytes, stored.size);
    if (!err && describe(container, key_of(separator), 0).check != stored.check)
        return container_damaged(container, "a separator of the branch", node);
    return err;
}

/* A key without the prefix comes before every separator, or after them all. */
static uint64_t head_of(const struct key *key, const uint8_t *prefix, size_t prefix_size)
{
    if (prefix_size) {
        int order = memcmp(key->bytes, prefix, smaller(key->size, prefix_size));
        if (order || key->size < prefix_size)
            return order > 0 ? UINT64_MAX : 0;
    }
    const uint8_t *rest = key->bytes + prefix_size;
    size_t size = key->size - prefix_size;
    uint64_t head = 0;
    if (size >= sizeof head) {
        memcpy(&head, rest, sizeof head);
        return (be64toh(head) & ~UINT64_C(0xff)) | HEAD_PARTIAL;
    }
    for (size_t i = 0; i < size; i++)
        head |= (uint64_t)rest[i] << (56 - 8 * i);
    return head | (size + 1);
}

static bool is_partial(uint64_t head)
{
    return (head & 0xff) == HEAD_PARTIAL;
}

/* Equal heads are found only among the sorted entries. */
static bool comes_before(const struct branch_index *index, unsigned left, unsigned right)
{
    return index->heads[left] < index->heads[right] ||
           (index->heads[left] == index->heads[right] && left < right);
}

unsigned branch_neighbour(const struct branch_index *index, unsigned entry, bool after)
{
    unsigned nearest = BRANCH_ENTRIES;
    for (unsigned i = 0; i < index->count; i++)
        if (i != entry && comes_before(index, entry, i) == after &&
            (nearest == BRANCH_ENTRIES || comes_before(index, i, nearest) == after))
            nearest = i;
    return nearest;
}

/* ---- Searching */

/* The entry with the greatest head that is not above `head`, and the last such if there are more.
 */
static unsigned search_heads(const uint64_t *heads, unsigned sorted, unsigned count, uint64_t head)
{
    unsigned entry = 0;
    for (unsigned span = sorted; span > 1; span -= span / 2)
        entry += heads[entry + span / 2] <= head ? span / 2 : 0;

    /* A head that is too great wraps to a greater distance than any other. */
    uint64_t least = head - heads[entry];
    for (unsigned i = sorted; i < count; i++) {
        uint64_t distance = head - heads[i];
        entry = distance < least ? i : entry;
        least = smaller(distance, least);
    }
    return entry;
}

/* Among the entries from `first` to `*entry`, whose heads equal the key's, finds the last that is
 * not beyond the aim. If there is none, it sets `*entry` to the one before `first`. */
static __attribute__((noinline)) int break_tie(const struct container *container, uint64_t node,
                                               const struct key *key, enum aim aim, unsigned first,
                                               unsigned *entry)
{
    for (unsigned end = *entry + 1; first < end;) {
        struct key_copy separator;
        unsigned middle = (first + end) / 2;
        int err = branch_separator(container, node, middle, &separator);
        if (err)
            return err;
        int order = key_compare(key_of(&separator), *key);
        if (order < 0 || (order == 0 && aim == AIM_AT))
            first = middle + 1;
        else
            end = middle;
    }
    *entry = first - 1;
    return 0;
}

int branch_search(const struct container *container, uint64_t node, const struct key *key,
                  enum aim aim, unsigned *entry, struct edge *child)
{
    struct branch scratch;
    const void *view;
    int err = tx_view(container->tx, node, offsetof(struct branch, separators), &scratch, &view);
    if (err)
        return err;
    const struct branch *branch = view;
    const struct branch_index *index = &branch->index;
    unsigned count = ONCE(index->count), sorted = ONCE(index->sorted);
    unsigned prefix_size = ONCE(index->prefix_size);
    if (index_shortfall(container, node, index) || !counts_are_sane(count, sorted, prefix_size))
        return container_damaged(container, "the branch", node);

    uint64_t head = aim == AIM_END ? UINT64_MAX : head_of(key, index->prefix, prefix_size);
    if (aim == AIM_BELOW && head && !is_partial(head))
        head--;
    *entry = search_heads(index->heads, sorted, count, head);
    if (*entry && index->heads[*entry] == head && is_partial(head)) {
        unsigned first = *entry;
        while (first > 1 && index->heads[first - 1] == head)
            first--;
        err = break_tie(container, node, key, aim, first, entry);
        if (err)
            return err;
        if (*entry < first)
            *entry = search_heads(index->heads, sorted, count, head - 1);
    }
    return edge_decode(container, node, ONCE(branch->edges[*entry]), child);
}

/* ---- Making branches */

struct entry {
    struct key separator;
    struct edge child;
};

/* The first entry's separator is left out. There is room for a tail of separators like the rest. */
static int create(const struct container *container, const struct entry *entries, unsigned count,
                  struct edge *edge)
{
    size_t bytes = 0;
    for (unsigned i = 1; i < count; i++)
        bytes += entries[i].separator.size;
    size_t size = sizeof(struct branch) + bytes + BRANCH_TAIL * (bytes / count + 2);
    size = (size + 4 * LINE_SIZE - 1) / (4 * LINE_SIZE) * (4 * LINE_SIZE);
    void *block;
    edge->shape = entries[0].child.shape + 1;
    int err = node_allocate(container, size, true, &edge->node, &block);
    if (err)
        return err;

    struct branch *branch = block;
    struct branch_index *index = &branch->index;
    size_t common = key_common_prefix(entries[1].separator, entries[count - 1].separator);
    index->count = index->sorted = (uint8_t)count;
    index->prefix_size = (uint8_t)smaller(common, BRANCH_PREFIX);
    index->size = (uint32_t)size;
    index->used = sizeof *branch;
    memcpy(index->prefix, entries[1].separator.bytes, index->prefix_size);
    for (unsigned i = 0; i < count; i++)
        branch->edges[i] = edge_encode(container->id, edge->node, entries[i].child);
    for (unsigned i = 1; i < count; i++) {
        struct key separator = entries[i].separator;
        index->heads[i] = head_of(&separator, index->prefix, index->prefix_size);
        branch->separators[i] = describe(container, separator, index->used);
        memcpy((char *)block + index->used, separator.bytes, separator.size);
        index->used += (uint32_t)separator.size;
    }
    index->balance = index_shortfall(container, edge->node, index);
    return 0;
}

int branch_create_root(const struct container *container, const struct successors *children,
                       struct edge *root)
{
    if (children->left.shape + 1 == CONTAINER_LEVELS)
        return fail(EOVERFLOW, "the tree has reached its greatest height");
    const struct entry entries[] = {{.child = children->left},
                                    {key_of(&children->separator), children->right}};
    return create(container, entries, 2, root);
}

/* Lists a copy of a branch in the order of keys, with `children` in the place of one entry. */
static int list(const struct container *container, uint64_t node, const struct branch *branch,
                unsigned replaced, const struct successors *children, struct entry *entries)
{
    const struct branch_index *index = &branch->index;
    unsigned order[BRANCH_ENTRIES];
    for (unsigned i = 0; i < index->count; i++) {
        unsigned at = i;
        for (; at && comes_before(index, i, order[at - 1]); at--)
            order[at] = order[at - 1];
        order[at] = i;
    }

    for (unsigned rank = 0; rank < index->count; rank++) {
        unsigned i = order[rank];
        struct separator stored = branch->separators[i];
        if ((uint64_t)stored.position + stored.size > index->used || stored.size > NVH_KEY_MAX)
            return container_damaged(container, "a separator of the branch", node);
        struct entry *entry = entries++;
        entry->separator = (struct key){(const uint8_t *)branch + stored.position, stored.size, 0};
        if (rank && describe(container, entry->separator, 0).check != stored.check)
            return container_damaged(container, "a separator of the branch", node);
        int err = edge_decode(container, node, branch->edges[i], &entry->child);
        if (err)
            return err;
        if (i == replaced) {
            entry->child = children->left;
            *entries++ = (struct entry){key_of(&children->separator), children->right};
        }
    }
    return 0;
}

static int create_successors(const struct container *container, const struct entry *entries,
                             unsigned count, struct successors *successors)
{
    unsigned left = count > BRANCH_ENTRIES ? count / 2 : count;
    successors->right = (struct edge){0};
    int err = create(container, entries, left, &successors->left);
    if (err || left == count)
        return err;
    err = create(container, entries + left, count - left, &successors->right);
    key_copy_set(&successors->separator, entries[left].separator);
    return err;
}

static int rebuild(const struct container *container, uint64_t node,
                   const struct branch_index *index, unsigned entry, struct successors *successors)
{
    struct entry entries[BRANCH_ENTRIES + 1];
    struct branch *branch = malloc(index->used);
    if (!branch)
        return fail(ENOMEM, "out of memory for a branch of %u bytes", index->used);
    branch->index = *index;
    int err = tx_read(container->tx, node + sizeof *index, (char *)branch + sizeof *index,
                      index->used - sizeof *index);
    if (!err)
        err = list(container, node, branch, entry, successors, entries);
    if (!err)
        err = create_successors(container, entries, index->count + 1U, successors);
    free(branch);
    return err ? err : node_free(container, node);
}

/* ---- Changing a branch in place */

static bool can_append(const struct branch_index *index, uint64_t head, size_t size)
{
    if (index->count == BRANCH_ENTRIES || index->count - index->sorted >= BRANCH_TAIL ||
        size > index->size - index->used || head == UINT64_MAX)
        return false;
    for (unsigned i = 0; i < index->count; i++)
        if (index->heads[i] == head)
            return false;
    return true;
}

static int append(const struct container *container, uint64_t node, struct branch_index *index,
                  uint64_t head, const struct entry *entry)
{
    nvh_tx *tx = container->tx;
    unsigned at = index->count++;
    struct separator stored = describe(container, entry->separator, index->used);
    index->used += stored.size;
    index->heads[at] = head;

    size_t heads = offsetof(struct branch_index, heads);
    int err = write_index(container, node, index, offsetof(struct branch_index, prefix));
    if (!err)
        err = tx_write(tx, node + heads + at * sizeof head, &head, sizeof head);
    if (!err)
        err = tx_write(tx, separator_position(node, at), &stored, sizeof stored);
    if (!err)
        err = tx_write(tx, node + stored.position, entry->separator.bytes, stored.size);
    return err ? err : edges_write(container, node, branch_edge(node, at), 1, entry->child);
}

int branch_replace(const struct container *container, uint64_t node, unsigned entry,
                   struct successors *successors)
{
    int err = 0;
    if (successors->right.node) {
        struct branch_index index;
        err = branch_read(container, node, &index);
        if (err)
            return err;
        struct entry added = {key_of(&successors->separator), successors->right};
        uint64_t head = head_of(&added.separator, index.prefix, index.prefix_size);
        if (!can_append(&index, head, added.separator.size))
            return rebuild(container, node, &index, entry, successors);
        err = append(container, node, &index, head, &added);
    }
    if (!err)
        err = edges_write(container, node, branch_edge(node, entry), 1, successors->left);
    successors->left = successors->right = (struct edge){0};
    return err;
}

/* The bytes of the separator that goes stay until the branch is rebuilt. */
int branch_join(const struct container *container, uint64_t node, unsigned first, unsigned second,
                struct edge child)
{
    struct branch branch;
    struct branch_index *index = &branch.index;
    int err = branch_read(container, node, index);
    if (!err)
        err = tx_read(container->tx, branch_edge(node, 0), (char *)&branch + sizeof *index,
                      sizeof branch - sizeof *index);
    if (err)
        return err;

    branch.edges[first] = edge_encode(container->id, node, child);
    index->count--;
    index->sorted -= second < index->sorted;
    for (unsigned i = second; i < index->count; i++) {
        index->heads[i] = index->heads[i + 1];
        branch.edges[i] = branch.edges[i + 1];
        branch.separators[i] = branch.separators[i + 1];
    }
    return write_index(container, node, index, sizeof branch);
}
