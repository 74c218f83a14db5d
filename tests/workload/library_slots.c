/* Slots kept through the library. An even slot is an anonymous block with two links, far apart in
 * the seat's root object. An odd one is a named object. */
#include <nvheap.h>

#include "objtable/objtable.h"
#include "tests/c/common.h"
#include "tests/workload/workload.h"

#define ROOT_SIZE 16384U
#define MIRROR 1024U /* the distance from a slot's first link to its second */

static nvh_heap *heap;
static unsigned own_seat;
static uint64_t *links;
static void *viewed, *held;

static const char *name_of(unsigned seat, unsigned slot)
{
    static char name[64];
    snprintf(name, sizeof(name), "library%u/%u", seat, slot);
    return name;
}

static int library_close(void)
{
    int err = nvh_close(heap);
    heap = NULL;
    links = held = NULL;
    return err;
}

static int library_open(const char *path, unsigned seat)
{
    own_seat = seat;
    int err = heap ? 0 : nvh_open(path, NVH_CREATE, &heap);
    if (err)
        return err;

    void *root = NULL;
    err = nvh_lookup(heap, name_of(seat, SLOTS), &root, NULL);
    if (err == -ENOENT) /* links are logged one way in a backing file, and another way if packed */
        err = nvh_create(heap, name_of(seat, SLOTS), ROOT_SIZE,
                         seat % 2 ? NVH_MAPPABLE : NVH_PACKED, &root);
    if (!err)
        links = root;
    return err;
}

static int find(unsigned slot, void **data, size_t *size)
{
    if (slot % 2)
        return nvh_lookup(heap, name_of(own_seat, slot), data, size);
    if (links[slot] != links[slot + MIRROR])
        FAIL("only one of the links of slot %u was set", slot);
    return links[slot] ? nvh_pointer(heap, links[slot], data) : -ENOENT;
}

static int let_go(unsigned slot, void *data, int err)
{
    int released = slot % 2 ? nvh_release(heap, data) : 0;
    return err ? err : released;
}

static int store(unsigned slot, void *data, struct content content)
{
    content_fill(data, content);
    return let_go(slot, data, nvh_persist(heap, data, content.words * 8));
}

static int library_make(unsigned slot, struct content content)
{
    void *data = NULL;
    if (slot % 2) {
        static const unsigned homes[] = {0, 0, NVH_MAPPABLE, NVH_PACKED};
        int err = nvh_create(heap, name_of(own_seat, slot), content.words * 8,
                             homes[content.stamp >> 62], &data);
        if (err)
            return err;
        for (uint64_t i = 0; i < content.words; i++)
            CHECK_EQ(((uint64_t *)data)[i], 0);
        return store(slot, data, content);
    }

    int err = nvh_reserve(heap, content.words * 8, &data);
    if (err)
        return err;
    content_fill(data, content);
    err = nvh_activate(heap, data, &links[slot], data, &links[slot + MIRROR], data);
    if (err)
        (void)nvh_cancel(heap, data);
    return err;
}

static int library_rewrite(unsigned slot, struct content content)
{
    void *data = NULL;
    int err = find(slot, &data, NULL);
    return err ? err : store(slot, data, content);
}

static int library_drop(unsigned slot)
{
    if (slot % 2)
        return nvh_remove(heap, name_of(own_seat, slot));
    void *data = NULL;
    int err = find(slot, &data, NULL);
    return err ? err : nvh_free(heap, data, &links[slot], NULL, &links[slot + MIRROR], NULL);
}

static int library_look(unsigned slot, uint64_t words, struct view *view)
{
    size_t size = words * 8;
    int err = find(slot, &viewed, &size);
    if (!err)
        *view = (struct view){true, viewed, size / 8};
    return err == -ENOENT ? 0 : err;
}

static int library_look_away(unsigned slot)
{
    return let_go(slot, viewed, 0);
}

static int library_hold(unsigned seat, unsigned slot)
{
    int err = held ? nvh_release(heap, held) : 0;
    held = NULL;
    if (!err && seat != own_seat)
        err = nvh_lookup(heap, name_of(seat, slot), &held, NULL);
    return err == -ENOENT ? 0 : err;
}

static bool library_stopped(void)
{
    if (!heap || nvh_sync(heap) == 0)
        return false;
    void *data = NULL;
    if (links)
        CHECK_ERROR(nvh_persist(heap, links, 8), EIO);
    CHECK_ERROR(nvh_create(heap, "after the failure", 64, 0, &data), EIO);
    CHECK_ERROR(nvh_sync(heap), EIO);
    return true;
}

const struct slot_methods library_slots = {
    library_open, library_close,     library_make, library_rewrite, library_drop,
    library_look, library_look_away, library_hold, library_stopped, false,
};

static int remove_tree(const struct nvh_entry *entry, void *parent)
{
    char path[NVH_PATH_MAX + 1];
    snprintf(path, sizeof(path), "%s%s%s", parent ? (char *)parent : "", parent ? "/" : "",
             entry->name);
    if (!parent)
        CHECK_OK(nvh_list(heap, path, remove_tree, path));
    else if (strtoul(entry->name, NULL, 10) != SLOTS)
        FAIL("%s is left over", path);
    CHECK_OK(nvh_remove(heap, path));
    return 0;
}

void library_check_empty(const char *path)
{
    CHECK_OK(nvh_open(path, 0, &heap));
    CHECK_OK(nvh_list(heap, "", remove_tree, NULL));
    CHECK_OK(library_close());

    struct heap *inside = NULL;
    uint64_t blocks = 0, objects = 0;
    CHECK_OK(heap_open(path, &(struct heap_options){.flags = HEAP_RDONLY}, &inside));
    CHECK_OK(heap_walk(inside, KIND_ANONYMOUS, count_block, &blocks));
    CHECK_OK(heap_lock(inside));
    CHECK_OK(heap_walk(inside, KIND_OBJECT, count_block, &objects));
    heap_unlock(inside);
    CHECK_OK(heap_close(inside));
    CHECK_EQ(blocks, 0);
    CHECK_EQ(objects, 1); /* the root directory */
}
