/* A hash table with a chain for each bucket. */
#include "bench/c/workloads/set.h"

struct node {
    nvh_strong next;
    uint64_t key;
};

static const struct nvh_field first_field[] = {{0, 1, 0, "node"}};
static const struct nvh_type bucket_type = {"bucket", sizeof(nvh_strong), first_field, 1};
static const struct nvh_type node_type = {"node", sizeof(struct node), first_field, 1};

static nvh_strong *buckets;

static nvh_strong *bucket_of(uint64_t key)
{
    return &buckets[(bench_random(key) >> 1) % elements];
}

void set_create(void)
{
    register_type(&node_type);
    buckets = make_root(&bucket_type, elements, NULL);
}

void set_toggle(uint64_t key)
{
    nvh_strong *link = bucket_of(key);
    struct node *node;
    while ((node = follow(link)) && load(&node->key) != key)
        link = &node->next;
    if (node) {
        point(link, follow(&node->next));
        return;
    }
    node = make(&node_type, 1);
    node->key = key;
    point(link, node);
}

void set_walk(void)
{
    for (nvh_strong *bucket = buckets; bucket < buckets + elements; bucket++) {
        for (struct node *node = follow(bucket); node; node = follow(&node->next)) {
            REQUIRE(bucket_of(load(&node->key)) == bucket);
            set_found(load(&node->key));
        }
    }
}
