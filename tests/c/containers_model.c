/* Seeded random operations on a container and on a model, which must agree.
 *
 *     CONTAINER=map|tree containers_model PATH SEED KEYS OPERATIONS */
#include "tests/c/containers_support.h"

#define VALUE_MAX 40000
#define GROUP_MAX 40

/* The model is every key that may be used, in order, each with its value's seed or 0. */
static struct item {
    unsigned char *key;
    size_t size;
    uint64_t value;
} * items;
static size_t item_count, present;
static struct store store;
static uint64_t dice;

static int compare_items(const void *left, const void *right)
{
    const struct item *a = left, *b = right;
    int order = memcmp(a->key, b->key, a->size < b->size ? a->size : b->size);
    return order ? order : (a->size > b->size) - (a->size < b->size);
}

/* Few letters, with the extremes among them, after stems around the sizes that nodes treat apart.
 * So keys are often prefixes of each other, and often alike for long. */
static struct item make_key(void)
{
    static const size_t stems[] = {0, 0, 0, 1, 6, 7, 8, 20, 20, 43, 45, 50, 52, 60, 300};
    static const unsigned char letters[] = {0, 1, 'm', 255};
    size_t stem = draw(&dice, 60) ? stems[draw(&dice, COUNT_OF(stems))] : NVH_KEY_MAX - 11;
    struct item item = {.size = stem + draw(&dice, 12)};
    CHECK((item.key = malloc(item.size + 1)));
    memset(item.key, stem % 2 ? 'm' : (int)(stem % 255), stem);
    for (size_t i = stem; i < item.size; i++)
        item.key[i] = letters[draw(&dice, COUNT_OF(letters))];
    return item;
}

static void make_keys(size_t count)
{
    CHECK((items = calloc(count, sizeof *items)));
    for (size_t i = 0; i < count; i++)
        items[i] = make_key();
    qsort(items, count, sizeof *items, compare_items);
    for (size_t i = 0; i < count; i++) {
        if (item_count && compare_items(&items[i], &items[item_count - 1]) == 0)
            free(items[i].key);
        else
            items[item_count++] = items[i];
    }
}

static size_t value_size(uint64_t seed)
{
    return seed % 97 == 0 ? seed / 97 % 3 * (VALUE_MAX / 2) : seed % 4 * 23;
}

/* ---- Operations */

static void set(struct item *item, uint64_t value)
{
    present += (size_t)(value != 0) - (item->value != 0);
    item->value = value;
}

static void put(struct item *item)
{
    static char value[VALUE_MAX];
    uint64_t seed = 1 + draw(&dice, 1U << 30);
    unsigned flags = draw(&dice, 5) ? 0 : NVH_PUT_NEW;
    fill(value, value_size(seed), seed);
    int result = ON(store, put, item->key, item->size, value, value_size(seed), flags);
    CHECK_EQ(result, flags && item->value ? -EEXIST : 0);
    if (!result)
        set(item, seed);
}

static void erase(struct item *item)
{
    CHECK_EQ(ON(store, delete, item->key, item->size), item->value ? 0 : -ENOENT);
    set(item, 0);
}

static void check_value(const struct item *item, const void *value, size_t size)
{
    CHECK(item->value);
    CHECK_EQ(size, value_size(item->value));
    CHECK(filled(value, size, item->value));
}

static void get(const struct item *item)
{
    static char value[VALUE_MAX];
    size_t size;
    CHECK_EQ(ON(store, get, item->key, item->size, value, sizeof value, &size),
             item->value ? 0 : -ENOENT);
    if (item->value)
        check_value(item, value, size);
}

struct expectation {
    size_t low, high; /* the items still to come */
    bool reverse;
};

static const struct item *next_expected(struct expectation *expected)
{
    while (expected->low < expected->high) {
        const struct item *item = &items[expected->reverse ? --expected->high : expected->low++];
        if (item->value)
            return item;
    }
    return NULL;
}

static int visit_in_order(const struct nvh_pair *pair, void *expected)
{
    const struct item *item = next_expected(expected);
    CHECK(item && item->size == pair->key_size && memcmp(item->key, pair->key, item->size) == 0);
    check_value(item, pair->value, pair->value_size);
    return 0;
}

/* An end of the model stands for no bound. */
static void scan_range(size_t low, size_t high, bool reverse)
{
    struct nvh_key_range range = {0};
    if (low)
        range = (struct nvh_key_range){items[low].key, items[low].size, NULL, 0};
    if (high < item_count) {
        range.high = items[high].key;
        range.high_size = items[high].size;
    }
    struct expectation expected = {low, high, reverse};
    CHECK_OK(nvh_tree_scan(store.heap, store.tree, &range, reverse ? NVH_SCAN_REVERSE : 0,
                           visit_in_order, &expected));
    CHECK(!next_expected(&expected));
}

static int visit_once(const struct nvh_pair *pair, void *argument)
{
    bool *seen = argument;
    struct item wanted = {(unsigned char *)pair->key, pair->key_size, 0};
    const struct item *item = bsearch(&wanted, items, item_count, sizeof *items, compare_items);
    CHECK(item && !seen[item - items]);
    seen[item - items] = true;
    check_value(item, pair->value, pair->value_size);
    return 0;
}

static void compare_all(void)
{
    CHECK_EQ(store_count(store), present);
    bool *seen = calloc(item_count + 1, sizeof *seen);
    CHECK(seen);
    CHECK_OK(store_scan(store, visit_once, seen));
    for (size_t i = 0; i < item_count; i++)
        CHECK_EQ(seen[i], items[i].value != 0);
    free(seen);
    if (store.tree) {
        scan_range(0, item_count, false);
        scan_range(0, item_count, true);
    }
}

/* ---- Groups of operations: each by itself, or all in a transaction that commits or aborts */

struct group {
    unsigned put_percent, count;
    size_t cursor; /* a sweep takes neighbouring keys, which empties and fills whole branches */
    bool sweep, abort;
    struct {
        struct item *item;
        uint64_t value;
    } before[GROUP_MAX];
};

static int run_group(nvh_tx *tx, void *argument)
{
    (void)tx;
    struct group *group = argument;
    for (unsigned i = 0; i < group->count; i++) {
        size_t at = group->sweep ? group->cursor++ % item_count : draw(&dice, item_count);
        group->before[i].item = &items[at];
        group->before[i].value = items[at].value;
        if (draw(&dice, 100) < group->put_percent)
            put(&items[at]);
        else
            erase(&items[at]);
        get(&items[draw(&dice, 2) ? at : draw(&dice, item_count)]);
        if (store.tree && !draw(&dice, 25)) {
            size_t high = at + draw(&dice, 150);
            scan_range(at, high > 20 ? (high < item_count ? high - 20 : item_count) : 0,
                       draw(&dice, 2));
        }
    }
    return group->abort;
}

static void run_phase(unsigned put_percent, bool sweep, size_t operations)
{
    struct group group = {put_percent, .sweep = sweep, .cursor = draw(&dice, item_count)};
    for (size_t done = 0; done < operations; done += group.abort ? 0 : group.count) {
        uint64_t way = draw(&dice, 8);
        group.count = 1 + (unsigned)draw(&dice, GROUP_MAX);
        group.abort = way == 0;
        if (way < 3)
            CHECK_EQ(nvh_transact(store.heap, run_group, &group), group.abort);
        else if (way < 5)
            CHECK_OK(nvh_transact_relaxed(store.heap, run_group, &group, NULL));
        else
            CHECK_OK(run_group(NULL, &group));
        for (unsigned i = group.count; group.abort && i--; group.cursor--)
            set(group.before[i].item, group.before[i].value);
    }
    compare_all();
}

int main(int argc, char **argv)
{
    CHECK_EQ(argc, 5);
    dice = strtoull(argv[2], NULL, 10);
    make_keys(strtoull(argv[3], NULL, 10));
    size_t operations = strtoull(argv[4], NULL, 10);
    store = open_store(argv[1], NVH_CREATE);

    for (size_t done = 0; done < operations; done += 7 * item_count) {
        run_phase(95, false, 2 * item_count);
        run_phase(0, true, item_count * 2 / 3);
        run_phase(100, true, item_count / 3);
        CHECK_OK(nvh_close(store.heap));
        store = open_store(argv[1], 0);
        run_phase(50, false, item_count);
        run_phase(2, false, 2 * item_count);
        if (draw(&dice, 2))
            run_phase(0, true, item_count);
    }
    run_phase(0, true, item_count);
    CHECK_EQ(present, 0);
    CHECK_EQ(anonymous_blocks(store.heap), 0);
    run_phase(100, false, item_count);
    destroy_without_a_leak(store);

    for (size_t i = 0; i < item_count; i++)
        free(items[i].key);
    free(items);
    return 0;
}
