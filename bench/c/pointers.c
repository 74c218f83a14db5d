/* Pushes COUNT nodes on a list, walks it, turns it round and pops it. With POINTERS_SAFE set the
 * links are safe pointers, and otherwise raw offsets, in the same transactions. */
#include <nvheap.h>
#include <stdbool.h>
#include <stdlib.h>

#include "bench/c/bench.h"

#define WALKS 10

struct node {
    nvh_strong next;
    char payload[PAYLOAD_SIZE];
};

static const struct nvh_field fields[] = {NVH_STRONG(struct node, next, "node")};
static const struct nvh_type type = {"node", sizeof(struct node), fields, 1};

static bool safe;
static char *base;
static struct node *lists[2]; /* each stands before its list */
static uint64_t count, number;

/* There is one thread, so nothing conflicts. */
static struct node *make(nvh_tx *tx)
{
    void *node = NULL;
    REQUIRE((safe ? nvh_safe_new(tx, &type, 1, &node) : nvh_tx_alloc(tx, type.size, &node)) == 0);
    return node;
}

static struct node *get(nvh_tx *tx, struct node *node)
{
    void *next = NULL;
    uint64_t offset = 0;
    REQUIRE((safe ? nvh_safe_get(tx, &node->next, &next)
                  : nvh_tx_read(tx, &offset, &node->next, sizeof offset)) == 0);
    return offset ? base + offset : next;
}

static void set(nvh_tx *tx, struct node *node, struct node *next)
{
    uint64_t offset = next ? (char *)next - base : 0;
    REQUIRE((safe ? nvh_safe_set(tx, &node->next, next)
                  : nvh_tx_write(tx, &node->next, &offset, sizeof offset)) == 0);
}

static void check_node(nvh_tx *tx, struct node *node, uint64_t expected)
{
    char payload[PAYLOAD_SIZE];
    REQUIRE(node && nvh_tx_read(tx, payload, node->payload, sizeof payload) == 0);
    payload_check(payload, expected);
}

static struct node *take_first(nvh_tx *tx, struct node *list)
{
    struct node *node = get(tx, list);
    REQUIRE(node);
    set(tx, list, get(tx, node));
    return node;
}

static int put_first(nvh_tx *tx, struct node *list, struct node *node)
{
    set(tx, node, get(tx, list));
    set(tx, list, node);
    return 0;
}

static int begin(nvh_tx *tx, void *unused)
{
    (void)unused;
    lists[number] = make(tx);
    return safe ? nvh_safe_set_root(tx, number ? "turned" : "pushed", lists[number]) : 0;
}

static int push(nvh_tx *tx, void *unused)
{
    (void)unused;
    struct node *node = make(tx);
    payload_fill(node->payload, number);
    return put_first(tx, lists[0], node);
}

static int walk(nvh_tx *tx, void *unused)
{
    (void)unused;
    struct node *node = lists[0];
    for (uint64_t left = count; left--;)
        check_node(tx, node = get(tx, node), left);
    return 0;
}

static int move(nvh_tx *tx, void *unused)
{
    (void)unused;
    return put_first(tx, lists[1], take_first(tx, lists[0]));
}

static int pop(nvh_tx *tx, void *unused)
{
    (void)unused;
    struct node *node = take_first(tx, lists[1]);
    check_node(tx, node, number);
    return safe ? 0 : nvh_tx_free(tx, node);
}

static void repeat(nvh_heap *heap, int (*body)(nvh_tx *, void *), uint64_t times)
{
    for (number = 0; number < times; number++)
        REQUIRE(nvh_transact(heap, body, NULL) == 0);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        int (*body)(nvh_tx *, void *);
    } phases[] = {{"push", push}, {"walk", walk}, {"move", move}, {"pop", pop}};
    count = bench_count(argc, argv);
    safe = getenv("POINTERS_SAFE") != NULL;
    nvh_heap *heap = NULL;
    REQUIRE(nvh_open(argv[1], NVH_CREATE, &heap) == 0 && nvh_safe_register(heap, &type) == 0);
    base = nvh_base(heap);
    repeat(heap, begin, 2);
    for (size_t i = 0; i < sizeof phases / sizeof *phases; i++) {
        bool walks = phases[i].body == walk;
        phase_begin(phases[i].name);
        repeat(heap, phases[i].body, walks ? WALKS : count);
        phase_end(walks ? WALKS * count : count);
    }
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
