/* Transactions. Each version replaces a block. An even one also replaces a named object, and every
 * fourth is larger than the log. An odd one is relaxed. */
#include "tests/workload/subject.h"

#define BULK_SIZE (2 * MIB)
#define NAMED_SIZE 5000

static struct root {
    uint64_t version, link;
} * root;
static char *bulk;
static void *pinned;
static uint64_t counter;

static size_t block_size(uint64_t version)
{
    static const size_t sizes[] = {100, 20000, 64, 3 * MIB};
    return sizes[version % COUNT_OF(sizes)];
}

static const char *name_at(uint64_t version)
{
    return version / 2 % 2 ? "first" : "second";
}

static int open_state(nvh_heap *handle)
{
    heap = handle;
    pinned = NULL;
    counter = 0;
    TRY(NVH_STATIC(heap, root, NULL));
    return find_or_create("bulk", BULK_SIZE, NVH_MAPPABLE, &bulk);
}

static int check_filled(nvh_tx *tx, const void *data, size_t size, uint64_t fill)
{
    static char copy[3 * MIB];
    TRY(nvh_tx_read(tx, copy, data, size));
    CHECK(is_filled(copy, size, (int)fill));
    return 0;
}

static int read_body(nvh_tx *tx, void *version)
{
    struct root seen;
    TRY(nvh_tx_read(tx, &seen, root, sizeof seen));
    *(uint64_t *)version = seen.version;
    CHECK_EQ(!seen.link, !seen.version);
    if (seen.link)
        TRY(check_filled(tx, heap->base + seen.link, block_size(seen.version), seen.version));
    TRY(check_filled(tx, bulk, BULK_SIZE, seen.version / 4 * 4));

    int err = nvh_tx_lookup(tx, name_at(seen.version + 2), &pinned, NULL);
    CHECK(err);
    TRY(gone(err));
    if (seen.version < 2)
        return 0;
    TRY(nvh_tx_lookup(tx, name_at(seen.version), &pinned, NULL));
    return check_filled(tx, pinned, NAMED_SIZE, seen.version / 2 * 2);
}

static int release(void)
{
    void *data = pinned;
    pinned = NULL;
    return data ? nvh_release(heap, data) : 0;
}

static int read_state(uint64_t *version)
{
    pinned = NULL;
    TRY(nvh_transact(heap, read_body, version));
    return release();
}

static int write_filled(nvh_tx *tx, void *data, size_t size, uint64_t fill)
{
    static char bytes[BULK_SIZE];
    return nvh_tx_write(tx, data, memset(bytes, (int)fill, size), size);
}

static int free_linked(nvh_tx *tx, void *unused)
{
    (void)unused;
    uint64_t link;
    TRY(nvh_tx_read(tx, &link, &root->link, sizeof link));
    TRY(put(tx, &root->link, 0));
    return link ? nvh_tx_free(tx, heap->base + link) : 0;
}

static int advance_body(nvh_tx *tx, void *argument)
{
    uint64_t version = *(uint64_t *)argument;
    void *block;
    pinned = NULL;
    TRY(nvh_transact(heap, free_linked, NULL));
    TRY(nvh_tx_alloc(tx, block_size(version), &block));
    memset(block, (int)version, block_size(version));
    TRY(put(tx, &root->link, handle_offset(heap, block)));
    if (version % 2 == 0) {
        TRY(gone(nvh_tx_remove(tx, name_at(version - 2))));
        TRY(nvh_tx_create(tx, name_at(version), NAMED_SIZE, version % 4 ? NVH_MAPPABLE : NVH_PACKED,
                          &pinned));
        TRY(write_filled(tx, pinned, NAMED_SIZE, version));
    }
    if (version % 4 == 0)
        TRY(write_filled(tx, bulk, BULK_SIZE, version));
    return increment(tx, &root->version);
}

static int advance(uint64_t version)
{
    return version % 2 ? nvh_transact_relaxed(heap, advance_body, &version, &counter)
                       : nvh_transact(heap, advance_body, &version);
}

static int finish(uint64_t version)
{
    return version % 2 ? nvh_swait(heap, counter, -1) : release();
}

static int clear_body(nvh_tx *tx, void *unused)
{
    TRY(gone(nvh_tx_remove(tx, name_at(0))));
    TRY(gone(nvh_tx_remove(tx, "bulk")));
    return free_linked(tx, unused);
}

static int clear(void)
{
    if (root)
        TRY(nvh_transact(heap, clear_body, NULL));
    root = NULL;
    TRY(gone(nvh_remove(heap, "statics/root")));
    return gone(nvh_remove(heap, "statics"));
}

const struct subject transactions_subject = {.name = "transactions",
                                             .open = open_state,
                                             .read = read_state,
                                             .advance = advance,
                                             .finish = finish,
                                             .clear = clear};
