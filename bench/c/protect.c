/* A B+ tree with 8-byte keys and 256-byte values, changed in place by plain stores: COUNT random
 * inserts, then overwrites of random values. PROTECTION is none, async, quick or mprotect. */
#include <nvheap.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "bench/c/bench.h"

#define PAGE 4096
#define VALUE_SIZE 256
#define FANOUT 31

/* The slower ways are timed on the last operations only, at one in so many of them. */
#define SLOW_SHARE 200

struct node {
    uint64_t count, is_leaf;
    struct pair {
        uint64_t key;
        void *item;
    } pairs[FANOUT];
};

static enum { NONE, ASYNC, MPROTECT } way;
static nvh_heap *heap;
static struct node *root, *next_node;
static char *next_value;

static void set_pages(void *address, int protection)
{
    REQUIRE(mprotect((char *)address - (uintptr_t)address % PAGE, PAGE, protection) == 0);
}

static void begin(void *address, size_t length)
{
    if (way == ASYNC)
        REQUIRE(nvh_write_begin(heap, address, length) == 0);
    else if (way == MPROTECT)
        set_pages(address, PROT_READ | PROT_WRITE);
}

static void end(void *address, size_t length)
{
    if (way == ASYNC)
        REQUIRE(nvh_write_end(heap, address, length) == 0);
    else if (way == MPROTECT)
        set_pages(address, PROT_READ);
}

/* New space is writable, as it is from an allocator, and is protected once it has been filled. */
static void *fill_new(void *address, const void *bytes, size_t length)
{
    if (way == MPROTECT)
        begin(address, length);
    memcpy(address, bytes, length);
    if (way == ASYNC)
        REQUIRE(nvh_protect(heap, address, length) == 0);
    else
        end(address, length);
    return address;
}

static uint64_t position(const struct node *node, uint64_t key)
{
    uint64_t at = 0;
    while (at < node->count && node->pairs[at].key <= key)
        at++;
    return at;
}

/* Returns the pair for the node's new right half, or one with no item. */
static struct pair insert(struct node *node, struct pair pair) /* NOLINT(misc-no-recursion) */
{
    uint64_t at = position(node, pair.key);
    if (!node->is_leaf && !(pair = insert(node->pairs[at - 1].item, pair)).item)
        return pair;

    struct node right = {.is_leaf = node->is_leaf};
    begin(node, sizeof *node);
    memmove(node->pairs + at + 1, node->pairs + at, (node->count++ - at) * sizeof pair);
    node->pairs[at] = pair;
    if (node->count == FANOUT) {
        right.count = FANOUT / 2;
        node->count -= right.count;
        memcpy(right.pairs, node->pairs + node->count, right.count * sizeof pair);
    }
    end(node, sizeof *node);
    return (struct pair){right.pairs[0].key,
                         right.count ? fill_new(next_node++, &right, sizeof right) : NULL};
}

static uint64_t key_of(uint64_t number)
{
    uint64_t mixed = (number + 1) * UINT64_C(0x9E3779B97F4A7C15);
    return (mixed ^ mixed >> 29) * UINT64_C(0xBF58476D1CE4E5B9);
}

static void add(uint64_t number)
{
    char value[VALUE_SIZE] = {0};
    payload_fill(value, number);
    struct pair split =
        insert(root, (struct pair){key_of(number), fill_new(next_value, value, sizeof value)});
    next_value += VALUE_SIZE;
    if (split.item)
        root = fill_new(next_node++, &(struct node){2, false, {{0, root}, split}}, sizeof *root);
}

static char *find(uint64_t number)
{
    const struct node *node = root;
    while (!node->is_leaf)
        node = node->pairs[position(node, key_of(number)) - 1].item;
    return node->pairs[position(node, key_of(number)) - 1].item;
}

static void overwrite(uint64_t number)
{
    char *value = find(number);
    begin(value, VALUE_SIZE);
    payload_fill(value, number);
    end(value, VALUE_SIZE);
}

static void *make_space(const char *name, size_t size)
{
    void *data = NULL;
    REQUIRE(nvh_create(heap, name, size, NVH_MAPPABLE, &data) == 0);
    return memset(data, 0, size); /* so that no first touch of a page is timed */
}

static void protect_all(void *start, void *stop)
{
    size_t length = (size_t)((char *)stop - (char *)start);
    if (way == ASYNC)
        REQUIRE(nvh_protect(heap, start, length) == 0 && nvh_protect_wait(heap) == 0);
    else if (way == MPROTECT)
        REQUIRE(mprotect(start, length, PROT_READ) == 0);
}

static void finish(uint64_t operations)
{
    REQUIRE(way != ASYNC || nvh_protect_wait(heap) == 0);
    phase_end(operations);
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    const char *name = getenv("PROTECTION");
    REQUIRE(name && count >= SLOW_SHARE && nvh_open(argv[1], NVH_CREATE, &heap) == 0);
    bool quick = strcmp(name, "quick") == 0, direct = strcmp(name, "mprotect") == 0;
    struct node *nodes = next_node = make_space("nodes", (count / 12 + 16) * sizeof *root);
    char *values = next_value = make_space("values", count * VALUE_SIZE);
    root = fill_new(next_node++, &(struct node){.is_leaf = true}, sizeof *root);

    uint64_t untimed = quick || direct ? count - count / SLOW_SHARE : 0;
    for (uint64_t number = 0; number < untimed; number++)
        add(number);
    way = direct ? MPROTECT : strcmp(name, "none") == 0 ? NONE : ASYNC;
    REQUIRE(!quick || nvh_protect_delay(heap, NVH_PROTECT_LOW_LATENCY) == 0);
    protect_all(nodes, next_node);
    protect_all(values, next_value);

    phase_begin("insert");
    for (uint64_t number = untimed; number < count; number++)
        add(number);
    finish(count - untimed);

    phase_begin("overwrite");
    for (uint64_t i = 0; i < count / SLOW_SHARE; i++)
        overwrite(key_of(i) % count);
    finish(count / SLOW_SHARE);

    for (uint64_t number = 0; number < count; number += 7)
        payload_check(find(number), number);
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
