/* The contract of nvheap/map.h and nvheap/tree.h, in one process. CONTAINER says which. */
#include "tests/c/containers_support.h"
#include "tx/containers/format.h"

static void *header_of(struct store store)
{
    return store.tree ? (void *)store.tree : (void *)store.map;
}

static struct store store_at(nvh_heap *heap, void *pointer)
{
    return testing_tree() ? (struct store){heap, .tree = pointer}
                          : (struct store){heap, .map = pointer};
}

static void check_numbers(struct store store, uint64_t first, uint64_t end)
{
    for (uint64_t key = first, value; key < end; key++) {
        CHECK_OK(get_number(store, key, &value));
        CHECK(value == ~key);
    }
}

static void a_reader_finds_it_by_name_and_cannot_change_it(const char *path)
{
    struct store store = open_store(path, NVH_CREATE), other;
    put_numbers(store, 0, 1000);
    CHECK_OK(nvh_close(store.heap));

    store = open_store(path, NVH_RDONLY);
    check_numbers(store, 0, 1000);
    CHECK_ERROR(put_number(store, 1, 1), EROFS);
    CHECK_ERROR(delete_number(store, 5000), EROFS);
    CHECK_ERROR(ON(store, clear), EROFS);
    CHECK_ERROR(store_destroy(store, "store"), EROFS);
    CHECK_ERROR(store_open(store.heap, store.tree, "other", 0, &other), ENOENT);
    CHECK_ERROR(store_open(store.heap, store.tree, "other", NVH_CREATE, &other), EROFS);
    CHECK_EQ(store_count(store), 1000);
    CHECK_OK(nvh_close(store.heap));
}

static int open_link(nvh_heap *heap, uint64_t *link, unsigned flags, struct store *store)
{
    *store = (struct store){.heap = heap};
    return testing_tree() ? nvh_tree_open_link(heap, link, flags, &store->tree)
                          : nvh_map_open_link(heap, link, flags, &store->map);
}

static void it_is_found_and_destroyed_by_a_link(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *link = create(heap, "link", sizeof *link, 0), on_stack = 0;
    struct store store;
    CHECK_ERROR(open_link(heap, link, 0, &store), ENOENT);
    CHECK_ERROR(open_link(heap, &on_stack, NVH_CREATE, &store), EINVAL);
    CHECK_OK(open_link(heap, link, NVH_CREATE, &store));
    put_numbers(store, 0, 5000);
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, 0);
    link = look_up(heap, "link", sizeof *link);
    CHECK_OK(open_link(heap, link, NVH_CREATE, &store));
    CHECK(header_of(store) == (char *)nvh_base(heap) + *link);
    check_numbers(store, 0, 5000);
    CHECK_OK(store.tree ? nvh_tree_destroy_link(heap, link) : nvh_map_destroy_link(heap, link));
    CHECK_EQ(*link, 0);
    CHECK_EQ(anonymous_blocks(heap), 0);
    CHECK_ERROR(put_number(store, 1, 1), EINVAL);
    CHECK_OK(nvh_close(heap));
}

static void keys_and_values_may_be_empty_or_large(const char *path)
{
    struct store store = open_store(path, NVH_CREATE);
    size_t large = 9 * MIB, size = 1;
    char *bytes = malloc(large);
    CHECK(bytes);
    CHECK_OK(ON(store, put, NULL, 0, NULL, 0, 0));
    CHECK_OK(ON(store, get, "", 0, bytes, 0, &size));
    CHECK_EQ(size, 0);

    static char key[NVH_KEY_MAX + 1];
    fill(bytes, large, 3);
    CHECK_OK(ON(store, put, key, NVH_KEY_MAX, bytes, large, 0));
    CHECK_ERROR(ON(store, put, key, NVH_KEY_MAX + 1, "", 0, 0), E2BIG);
    CHECK_ERROR(ON(store, put, key, 1, bytes, (size_t)NVH_VALUE_MAX + 1, 0), E2BIG);
    CHECK_ERROR(ON(store, get, key, NVH_KEY_MAX - 1, NULL, 0, NULL), ENOENT);
    CHECK_OK(ON(store, get, key, NVH_KEY_MAX, NULL, 0, &size));
    CHECK_EQ(size, large);

    memset(bytes, 0, large);
    size = 0;
    CHECK_ERROR(ON(store, get, key, NVH_KEY_MAX, bytes, large - 1, &size), ERANGE);
    CHECK(size == large && all_zero(bytes, large));
    CHECK_OK(ON(store, get, key, NVH_KEY_MAX, bytes, large, NULL));
    CHECK(filled(bytes, large, 3));
    free(bytes);
    destroy_without_a_leak(store);
}

static void bad_arguments_are_refused(const char *path)
{
    struct store store = open_store(path, NVH_CREATE), other;
    nvh_heap *heap = store.heap;
    CHECK_ERROR(ON(store, put, NULL, 1, "", 0, 0), EINVAL);
    CHECK_ERROR(ON(store, put, "", 0, NULL, 1, 0), EINVAL);
    CHECK_ERROR(ON(store, put, "", 0, "", 0, NVH_CREATE), EINVAL);
    CHECK_ERROR(ON(store, count, NULL), EINVAL);
    CHECK_ERROR(store_scan(store, NULL, NULL), EINVAL);
    CHECK_ERROR(store_open(heap, store.tree, NULL, 0, &other), EINVAL);
    CHECK_ERROR(store_open(heap, store.tree, "store", NVH_RDONLY, &other), EINVAL);
    CHECK_ERROR(store_destroy(store, "absent"), ENOENT);
    CHECK_ERROR(put_number(store_at(NULL, header_of(store)), 1, 1), EINVAL);
    CHECK_ERROR(put_number(store_at(heap, NULL), 1, 1), EINVAL);
    CHECK_ERROR(put_number(store_at(heap, &other), 1, 1), EINVAL);
    CHECK_ERROR(nvh_tree_scan(heap, store.tree, NULL, NVH_PUT_NEW, count_pair, NULL), EINVAL);
    CHECK_EQ(store_count(store), 0);
    destroy_without_a_leak(store);
}

static void other_objects_are_not_taken_for_it(const char *path)
{
    struct store store = open_store(path, NVH_CREATE), other;
    nvh_heap *heap = store.heap;
    put_numbers(store, 0, 10);
    CHECK_ERROR(store_open(heap, !store.tree, "store", NVH_CREATE, &other), EINVAL);
    CHECK_CONTAINS(nvh_errmsg(), store.tree ? "no map" : "no tree");
    CHECK_ERROR(store.tree ? nvh_map_destroy(heap, "store") : nvh_tree_destroy(heap, "store"),
                EINVAL);

    void *small = create(heap, "small", 8, 0), *copy = create(heap, "copy", LINE_SIZE, 0);
    CHECK_ERROR(store_open(heap, store.tree, "small", NVH_CREATE, &other), EINVAL);
    CHECK_ERROR(store_open(heap, store.tree, "copy", NVH_CREATE, &other), EINVAL);
    CHECK_ERROR(put_number(store_at(heap, small), 1, 1), EINVAL);
    memcpy(copy, header_of(store), LINE_SIZE);
    CHECK_ERROR(store_destroy(store, "copy"), EUCLEAN);
    check_numbers(store, 0, 10);
    CHECK_OK(nvh_remove(heap, "small"));
    CHECK_OK(nvh_remove(heap, "copy"));
    destroy_without_a_leak(store);
}

/* ---- In a caller's transaction */

struct plan {
    struct store store;
    int result;
};

static int ask_and_go_on(nvh_tx *tx, void *argument)
{
    (void)tx;
    const struct plan *plan = argument;
    struct store other;
    char byte;
    CHECK_ERROR(delete_number(plan->store, 1), ENOENT);
    CHECK_ERROR(store_open(plan->store.heap, plan->store.tree, "absent", 0, &other), ENOENT);
    CHECK_OK(ON(plan->store, put, "k", 1, "vv", 2, NVH_PUT_NEW));
    CHECK_ERROR(ON(plan->store, put, "k", 1, "w", 1, NVH_PUT_NEW), EEXIST);
    CHECK_ERROR(ON(plan->store, get, "k", 1, &byte, 1, NULL), ERANGE);
    return 0;
}

static int ignore_an_error(nvh_tx *tx, void *argument)
{
    (void)tx;
    const struct plan *plan = argument;
    CHECK_OK(put_number(plan->store, 1, 1));
    CHECK_ERROR(ON(plan->store, put, NULL, 1, "", 0, 0), EINVAL);
    CHECK_ERROR(put_number(plan->store, 2, 2), EINVAL);
    return 0;
}

static void an_answer_lets_a_transaction_go_on_and_an_error_does_not(const char *path)
{
    struct plan plan = {open_store(path, NVH_CREATE), 0};
    CHECK_OK(nvh_transact(plan.store.heap, ask_and_go_on, &plan));
    CHECK_ERROR(nvh_transact(plan.store.heap, ignore_an_error, &plan), EINVAL);
    CHECK_EQ(store_count(plan.store), 1);
    destroy_without_a_leak(plan.store);
}

static int replace_store(nvh_tx *tx, void *argument)
{
    const struct plan *plan = argument;
    struct store made;
    CHECK_OK(store_destroy(plan->store, "store"));
    CHECK_OK(store_open(plan->store.heap, plan->store.tree, "store", NVH_CREATE, &made));
    CHECK_OK(put_span(tx, &(struct span){made, 0, 300}));
    CHECK_OK(ON(made, clear));
    CHECK_OK(put_span(tx, &(struct span){made, 7000, 7200}));
    return plan->result;
}

static void making_clearing_and_destroying_are_part_of_a_transaction(const char *path)
{
    struct plan plan = {open_store(path, NVH_CREATE), 5};
    nvh_heap *heap = plan.store.heap;
    put_numbers(plan.store, 0, 5000);
    uint64_t blocks = anonymous_blocks(heap);
    CHECK_EQ(nvh_transact(heap, replace_store, &plan), 5);
    CHECK_EQ(anonymous_blocks(heap), blocks);
    check_numbers(plan.store, 0, 5000);

    plan.result = 0;
    CHECK_OK(nvh_transact(heap, replace_store, &plan));
    CHECK_OK(store_open(heap, plan.store.tree, "store", 0, &plan.store));
    CHECK_EQ(store_count(plan.store), 200);
    check_numbers(plan.store, 7000, 7200);
    destroy_without_a_leak(plan.store);
}

static int delete_visited(const struct nvh_pair *pair, void *argument)
{
    const struct store *store = argument;
    return key_number(pair) % 10 ? ON(*store, delete, pair->key, pair->key_size) : 0;
}

static int stop_at_once(const struct nvh_pair *pair, void *count)
{
    return count_pair(pair, count) + 42;
}

static int thin_out(nvh_tx *tx, void *store)
{
    (void)tx;
    uint64_t visits = 0;
    CHECK_EQ(store_scan(*(struct store *)store, stop_at_once, &visits), 42);
    CHECK_EQ(visits, 1);
    return store_scan(*(struct store *)store, delete_visited, store);
}

static void a_visitor_may_stop_the_scan_or_delete_its_pair(const char *path)
{
    skip_syncs();
    struct store store = open_store(path, NVH_CREATE);
    for (int joined = 0; joined < 2; joined++) {
        put_numbers(store, 0, 4000);
        CHECK_OK(joined ? nvh_transact(store.heap, thin_out, &store) : thin_out(NULL, &store));
        CHECK_EQ(store_count(store), 400);
    }
    destroy_without_a_leak(store);
}

/* ---- The format. This is written from docs/format.md, and a failure means that old containers
 * would no longer open. */

static uint64_t hash_words(uint64_t id, uint64_t first, uint64_t second)
{
    return XXH3_64bits_withSeed((uint64_t[]){first, second}, 16, id);
}

static uint64_t follow(uint64_t id, uint64_t holder, uint64_t edge, uint64_t shape)
{
    uint64_t bits = edge << 24 >> 24;
    CHECK(edge >> 40 == (hash_words(id, holder, bits) & 0xffffff) && bits >> 36 == shape);
    return (edge << 28 >> 28) * 64;
}

static const uint64_t *balanced(const char *base, uint64_t id, uint64_t node, uint64_t value)
{
    const uint64_t *words = (const uint64_t *)(base + node);
    uint64_t sum = 0;
    for (unsigned i = 0; i < 64; i++)
        sum += words[i];
    CHECK(sum == hash_words(id, node, value));
    return words;
}

static void its_bytes_are_as_the_manual_says(const char *path)
{
    struct store store = open_store(path, NVH_CREATE);
    put_numbers(store, 0, 64);
    const char *base = store.heap->base, key[8] = {0};
    const uint64_t *header = header_of(store);
    uint64_t id = header[1], offset = handle_offset(store.heap, header), leaf;
    uint64_t hash = XXH3_64bits_withSeed(key, sizeof key, id);
    CHECK(memcmp(header, store.tree ? "NVHTREE1" : "NVHMAP01", 8) == 0);
    CHECK(header[2] == hash_words(id, offset, header[0]));
    uint64_t root = follow(id, offset, header[3], store.tree ? 1 : 7);
    if (store.tree) {
        const uint64_t *branch = balanced(base, id, root, 56);
        CHECK(branch[8] == 0 && branch[9] == 1 && base[root + 10] == 8 && base[root + 27] == 31);
        leaf = follow(id, root, branch[64], 0);
    } else {
        leaf = follow(id, root, ((const uint64_t *)(base + root))[hash >> 58], 1);
    }

    const uint64_t *slot = balanced(base, id, leaf, 63), *end = slot + 63;
    while ((*slot ^ hash) << 36 || !*slot)
        CHECK(++slot < end);
    uint64_t record = (*slot >> 28) * 64;
    uint32_t check = (uint32_t)hash_words(id, record, hash ^ ((UINT64_C(8) << 32) + 8));
    CHECK(memcmp(base + record, (uint32_t[]){check, 8, 8, 0, 0, ~0U, ~0U}, 28) == 0);
    destroy_without_a_leak(store);
}

/* ---- Costs */

static void a_put_costs_one_sync_and_a_get_none(const char *path)
{
    struct store store = open_store(path, NVH_CREATE);
    put_numbers(store, 0, 1000);
    uint64_t syncs = usage_of(store.heap).syncs;
    check_numbers(store, 0, 1000);
    CHECK_EQ(usage_of(store.heap).syncs, syncs);
    for (uint64_t key = 1000; key < 1200; key++)
        CHECK_OK(put_number(store, key, key));
    syncs = usage_of(store.heap).syncs - syncs;
    CHECK(syncs >= 200 && syncs <= 210);
    destroy_without_a_leak(store);
}

static void relaxed_puts_share_syncs_and_return_a_counter(const char *path)
{
    struct store store = open_store(path, NVH_CREATE);
    uint64_t syncs = usage_of(store.heap).syncs, counter = 0;
    for (uint64_t key = 0; key < 2000; key++)
        CHECK_OK(nvh_transact_relaxed(store.heap, put_span, &(struct span){store, key, key + 1},
                                      key == 1999 ? &counter : NULL));
    check_numbers(store, 0, 2000);
    CHECK_OK(nvh_swait(store.heap, counter, -1));
    CHECK(!heap_pending(store.heap->heap));
    CHECK(usage_of(store.heap).syncs - syncs < 100);
    destroy_without_a_leak(store);
}

static void nodes_come_and_go_with_the_pairs(const char *path)
{
    skip_syncs();
    enum { KEYS = 100000, KEPT = KEYS / 50 };
    struct store store = open_store(path, NVH_CREATE);
    put_numbers(store, 0, KEYS);
    CHECK(anonymous_blocks(store.heap) - KEYS < KEYS / 28);
    for (uint64_t key = 0; key < KEYS; key++)
        if (key % 50)
            CHECK_OK(delete_number(store, key));
    CHECK(anonymous_blocks(store.heap) - KEPT < KEPT / 6);
    CHECK_EQ(store_count(store), KEPT);

    put_numbers(store, 0, KEYS);
    uint64_t commits = usage_of(store.heap).commits;
    CHECK_OK(ON(store, clear));
    CHECK(usage_of(store.heap).commits - commits > KEYS / 4000);
    CHECK_EQ(anonymous_blocks(store.heap), 0);
    destroy_without_a_leak(store);
}

/* ---- Protection, damage and a full disk */

struct blocks {
    struct block *all;
    size_t count;
};

static int collect_block(const struct block *block, void *argument)
{
    struct blocks *blocks = argument;
    blocks->all[blocks->count++] = *block;
    return 0;
}

static struct blocks list_blocks(nvh_heap *heap)
{
    struct blocks blocks = {calloc(anonymous_blocks(heap) + 1, sizeof(struct block)), 0};
    CHECK(blocks.all);
    CHECK_OK(heap_walk(heap->heap, KIND_ANONYMOUS, collect_block, &blocks));
    CHECK(blocks.count);
    return blocks;
}

/* A system call's store fails where the program's would fault. */
static bool is_protected(void *address)
{
    struct gate gate = make_gate();
    CHECK_EQ(write(gate.ends[1], address, 1), 1);
    bool refused = read(gate.ends[0], address, 1) < 0 && errno == EFAULT;
    CHECK(close(gate.ends[0]) == 0 && close(gate.ends[1]) == 0);
    return refused;
}

static void check_all_protected(nvh_heap *heap)
{
    CHECK_OK(nvh_protect_wait(heap));
    struct blocks blocks = list_blocks(heap);
    for (size_t i = 0; i < blocks.count; i += 7)
        CHECK(is_protected(heap->base + blocks.all[i].offset));
    free(blocks.all);
}

static void it_changes_while_its_old_and_new_blocks_are_protected(const char *path)
{
    skip_syncs();
    struct store store = open_store(path, NVH_CREATE);
    put_numbers(store, 0, 5000);
    CHECK(!is_protected(header_of(store)));
    CHECK_OK(ON(store, protect));
    check_all_protected(store.heap);

    put_numbers(store, 2500, 10000);
    for (uint64_t key = 0; key < 3000; key++)
        CHECK_OK(delete_number(store, key));
    check_all_protected(store.heap);
    check_numbers(store, 3000, 10000);
    destroy_without_a_leak(store);
}

static int try_changes(nvh_tx *tx, void *argument)
{
    const struct span *span = argument;
    int err = put_span(tx, &(struct span){span->store, span->end, span->end + 100});
    for (uint64_t key = span->first; !err && key < span->first + 100; key++)
        err = delete_number(span->store, key);
    if (!err)
        err = ON(span->store, clear);
    return err ? err : 1;
}

/* Keys are never wrong or missing. Each call works, or says that it met damage. */
static bool meets_damage(struct store store, uint64_t keys, uint64_t *dice)
{
    uint64_t visits = 0, count = keys, value, first = draw(dice, keys - 100);
    int result = store_scan(store, count_pair, &visits);
    CHECK(result == -EUCLEAN || (!result && visits == keys));
    int other = ON(store, count, &count);
    CHECK(other == -EUCLEAN || (!other && count == keys));
    for (uint64_t key = 0; key < keys; key += 3) {
        other = get_number(store, key, &value);
        CHECK(other == -EUCLEAN || (!other && value == ~key));
    }
    other = nvh_transact(store.heap, try_changes, &(struct span){store, first, keys});
    CHECK(other == 1 || other == -EUCLEAN);
    return result;
}

static struct block draw_block(const struct blocks *blocks, size_t least, uint64_t other_than,
                               uint64_t *dice)
{
    for (;;) {
        struct block block = blocks->all[draw(dice, blocks->count)];
        if (block.size >= least && block.offset != other_than)
            return block;
    }
}

static void damage_is_reported_and_never_followed(const char *path)
{
    skip_syncs();
    enum { KEYS = 2500, ROUNDS = 150 };
    struct store store = open_store(path, NVH_CREATE);
    put_numbers(store, 0, KEYS);
    struct blocks blocks = list_blocks(store.heap);
    uint64_t dice = 1, noticed = 0;
    for (unsigned round = 0; round < ROUNDS; round++) {
        size_t least = (size_t[]){0, sizeof(struct leaf), sizeof(struct branch)}[round % 3];
        if (store.map && least)
            least = sizeof(struct leaf);
        struct block block = draw_block(&blocks, least, 0, &dice);
        struct block other = draw_block(&blocks, least, block.offset, &dice);
        char *bytes = store.heap->base + block.offset, saved[4096];
        CHECK(block.size <= sizeof saved);
        memcpy(saved, bytes, block.size);

        uint64_t way = draw(&dice, 6);
        if (way == 0)
            memset(bytes, 0, block.size);
        else if (way == 1)
            memcpy(bytes, store.heap->base + other.offset,
                   block.size < other.size ? block.size : other.size);
        else if (way == 2)
            fill(bytes, block.size, round);
        else
            bytes[draw(&dice, block.size == LINE_SIZE ? 20 : block.size)] ^= 1 << draw(&dice, 7);
        bool met = meets_damage(store, KEYS, &dice);
        CHECK(met || block.size > sizeof(struct leaf));
        noticed += met;
        memcpy(bytes, saved, block.size);
    }
    CHECK(noticed > ROUNDS * 3 / 4);
    CHECK(!meets_damage(store, KEYS, &dice));
    free(blocks.all);
    destroy_without_a_leak(store);
}

static void a_damaged_one_can_be_destroyed(const char *path)
{
    struct store store = open_store(path, NVH_CREATE);
    put_numbers(store, 0, 40);
    uint64_t root = ((struct container_header *)header_of(store))->root;
    store.heap->base[root % (UINT64_C(1) << LINE_NUMBER_BITS) * LINE_SIZE] ^= 1;
    CHECK_ERROR(put_number(store, 1, 1), EUCLEAN);
    CHECK_CONTAINS(nvh_errmsg(), "the leaf at offset");
    CHECK_ERROR(store_destroy(store, "store"), EUCLEAN);
    check_table_empty(store.heap);
    CHECK_EQ(anonymous_blocks(store.heap), 41);
    CHECK_OK(nvh_close(store.heap));
}

static void a_full_disk_stops_puts_but_not_deletes(const char *path)
{
    skip_syncs();
    struct store store = open_store(path, NVH_CREATE);
    static char value[400];
    uint64_t keys = 0;
    int err;
    while (!(err = ON(store, put, &keys, sizeof keys, value, sizeof value, 0)))
        keys++;
    CHECK_ERROR(err, ENOSPC);
    CHECK(keys > 1000);
    CHECK_EQ(store_count(store), keys);
    for (uint64_t key = 0; key < keys; key++)
        if (key % 8)
            CHECK_OK(ON(store, delete, &key, sizeof key));
    CHECK_OK(ON(store, put, &keys, sizeof keys, value, sizeof value, 0));
    destroy_without_a_leak(store);
}

static const struct test_case cases[] = {
    TEST_CASE(a_reader_finds_it_by_name_and_cannot_change_it),
    TEST_CASE(it_is_found_and_destroyed_by_a_link),
    TEST_CASE(keys_and_values_may_be_empty_or_large),
    TEST_CASE(bad_arguments_are_refused),
    TEST_CASE(other_objects_are_not_taken_for_it),
    TEST_CASE(an_answer_lets_a_transaction_go_on_and_an_error_does_not),
    TEST_CASE(making_clearing_and_destroying_are_part_of_a_transaction),
    TEST_CASE(a_visitor_may_stop_the_scan_or_delete_its_pair),
    TEST_CASE(its_bytes_are_as_the_manual_says),
    TEST_CASE(a_put_costs_one_sync_and_a_get_none),
    TEST_CASE(relaxed_puts_share_syncs_and_return_a_counter),
    TEST_CASE(nodes_come_and_go_with_the_pairs),
    TEST_CASE(it_changes_while_its_old_and_new_blocks_are_protected),
    TEST_CASE(damage_is_reported_and_never_followed),
    TEST_CASE(a_damaged_one_can_be_destroyed),
    TEST_CASE(a_full_disk_stops_puts_but_not_deletes),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
