/* Objects on libpmemobj. It has no names, so a lookup is an index into an array in its root. */
#include "bench/c/pool.h"
#include "bench/c/reopen.h"

static PMEMobjpool *pool;
static struct {
    PMEMoid spare, objects[];
} * root;

void objects_make(const char *path, uint64_t count)
{
    pool = pool_create(path, count * 160);
    root = pmemobj_direct(pmemobj_root(pool, (count + 1) * sizeof(PMEMoid)));
    REQUIRE(root);
    for (uint64_t number = 0; number < count; number++) {
        REQUIRE(pmemobj_alloc(pool, &root->objects[number], PAYLOAD_SIZE, 0, NULL, NULL) == 0);
        void *data = pmemobj_direct(root->objects[number]);
        payload_fill(data, number);
        pmemobj_persist(pool, data, PAYLOAD_SIZE);
    }
    objects_close();
}

void objects_open(const char *path)
{
    pool = pmemobj_open(path, "bench");
    REQUIRE(pool);
    root = pmemobj_direct(pmemobj_root(pool, 0));
    REQUIRE(root);
}

void objects_close(void)
{
    pmemobj_close(pool);
}

const void *objects_find(uint64_t number)
{
    return pmemobj_direct(root->objects[number]);
}

bool objects_have_spare(void)
{
    return !OID_IS_NULL(root->spare);
}

void objects_toggle_spare(void)
{
    if (objects_have_spare())
        pmemobj_free(&root->spare);
    else
        REQUIRE(pmemobj_alloc(pool, &root->spare, PAYLOAD_SIZE, 0, NULL, NULL) == 0);
}
