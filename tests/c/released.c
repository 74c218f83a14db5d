/* Writes one of each of the library's structures, for the heap that later versions must open, and
 * reads them there. What it expects must never change. */
#include "tests/c/log_support.h"

enum { PAIRS = 700, RECORDS = 9 };

struct node {
    nvh_strong next;
    nvh_weak back;
    uint64_t value;
};

static const struct nvh_field fields[] = {NVH_STRONG(struct node, next, "node"),
                                          NVH_WEAK(struct node, back, "node")};
static const struct nvh_type node_type = {"node", sizeof(struct node), fields, COUNT_OF(fields)};

static nvh_map *map;
static nvh_tree *tree;
static nvh_log *journal;
static uint64_t *answer;

static void open_all(const char *path, bool create)
{
    CHECK_OK(nvh_open(path, 0, &heap));
    CHECK_OK(nvh_safe_register(heap, &node_type));
    CHECK_OK(nvh_map_open(heap, "library/map", create ? NVH_CREATE : 0, &map));
    CHECK_OK(nvh_tree_open(heap, "library/tree", create ? NVH_CREATE : 0, &tree));
    CHECK_OK(nvh_log_open(heap, "library/log", 8000, create ? NVH_CREATE : 0, &journal));
    CHECK_OK(NVH_STATIC(heap, answer, &(uint64_t){create ? 42 : 0}));
}

static void close_all(void)
{
    CHECK_OK(nvh_log_close(journal));
    CHECK_OK(nvh_close(heap));
}

struct pair {
    char key[400], value[6000];
    size_t key_size, value_size;
};

/* A few have keys and values too long for a node. */
static const struct pair *pair_of(int number)
{
    static struct pair pair;
    pair.key_size =
        (size_t)snprintf(pair.key, sizeof pair.key, "%0*d", number % 97 ? 5 : 300, number);
    pair.value_size = number % 101 ? (size_t)number % 40 : sizeof pair.value;
    memset(pair.value, number, pair.value_size);
    return &pair;
}

static int make_nodes(nvh_tx *tx, void *unused)
{
    (void)unused;
    struct node *first;
    struct node *second;
    TRY(nvh_safe_new(tx, &node_type, 1, (void **)&first));
    TRY(nvh_safe_new(tx, &node_type, 2, (void **)&second));
    second[1].value = 7;
    TRY(nvh_safe_set(tx, &first->next, second));
    TRY(nvh_safe_set_weak(tx, &second->back, first));
    return nvh_safe_set_root(tx, "first", first);
}

static void write_all(const char *path)
{
    open_all(path, true);
    for (int number = 0; number < PAIRS; number++) {
        const struct pair *pair = pair_of(number);
        CHECK_OK(
            nvh_map_put(heap, map, pair->key, pair->key_size, pair->value, pair->value_size, 0));
        CHECK_OK(
            nvh_tree_put(heap, tree, pair->key, pair->key_size, pair->value, pair->value_size, 0));
    }
    for (uint64_t number = 1; number <= RECORDS; number++)
        CHECK_OK(append_number(journal, number, NULL));
    CHECK_OK(nvh_transact(heap, make_nodes, NULL));
    close_all();
}

static int check_and_drop_nodes(nvh_tx *tx, void *unused)
{
    (void)unused;
    struct node *first;
    struct node *second;
    void *back;
    TRY(nvh_safe_get_root(tx, "first", &node_type, (void **)&first));
    CHECK(first);
    TRY(nvh_safe_get(tx, &first->next, (void **)&second));
    CHECK(second && second[1].value == 7);
    TRY(nvh_safe_get_weak(tx, &second->back, &back));
    CHECK(back == first);
    return nvh_safe_set_root(tx, "first", NULL);
}

static void read_and_remove_all(const char *path)
{
    static char value[sizeof pair_of(0)->value];
    struct numbers numbers = {0};
    size_t size;
    open_all(path, false);
    for (int number = 0; number < PAIRS; number++) {
        const struct pair *pair = pair_of(number);
        CHECK_OK(nvh_map_get(heap, map, pair->key, pair->key_size, value, sizeof value, &size));
        CHECK(size == pair->value_size && is_filled(value, size, number));
        CHECK_OK(nvh_tree_get(heap, tree, pair->key, pair->key_size, value, sizeof value, &size));
        CHECK(size == pair->value_size && is_filled(value, size, number));
    }
    CHECK_OK(nvh_log_read(journal, check_number, &numbers));
    CHECK(numbers.first == 1 && numbers.last == RECORDS);
    CHECK_EQ(*answer, 42);
    CHECK_OK(nvh_transact(heap, check_and_drop_nodes, NULL));
    CHECK_OK(nvh_map_destroy(heap, "library/map"));
    CHECK_OK(nvh_tree_destroy(heap, "library/tree"));
    close_all();
}

static const struct test_case cases[] = {TEST_CASE(write_all), TEST_CASE(read_and_remove_all)};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
