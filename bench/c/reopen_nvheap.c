/* Named objects on nvheap. */
#include "bench/c/names.h"
#include "bench/c/reopen.h"

static nvh_heap *heap;

void objects_make(const char *path, uint64_t count)
{
    void *link = NULL;
    REQUIRE(nvh_open(path, NVH_CREATE, &heap) == 0);
    REQUIRE(nvh_create(heap, "spare", sizeof(uint64_t), NVH_PACKED, &link) == 0);
    names_create(heap, count);
    objects_close();
}

void objects_open(const char *path)
{
    REQUIRE(nvh_open(path, 0, &heap) == 0);
}

void objects_close(void)
{
    REQUIRE(nvh_close(heap) == 0);
}

const void *objects_find(uint64_t number)
{
    void *data = NULL;
    REQUIRE(nvh_lookup(heap, name_of(number), &data, NULL) == 0);
    return data;
}

static uint64_t *spare_link(void)
{
    static void *link;
    REQUIRE(link || nvh_lookup(heap, "spare", &link, NULL) == 0);
    return link;
}

bool objects_have_spare(void)
{
    return *spare_link() != 0;
}

void objects_toggle_spare(void)
{
    uint64_t *link = spare_link();
    void *block = (char *)nvh_base(heap) + *link;
    if (*link) {
        REQUIRE(nvh_free(heap, block, link, NULL, NULL, NULL) == 0);
        return;
    }
    REQUIRE(nvh_reserve(heap, PAYLOAD_SIZE, &block) == 0);
    REQUIRE(nvh_activate(heap, block, link, block, NULL, NULL) == 0);
}
