/* A stack of strings in anonymous blocks, for one process at a time. A crash at any point leaves it
 * whole and leaks nothing.
 *
 *     stack HEAP TEXT    pushes
 *     stack HEAP         pops and prints */
#include <errno.h>
#include <nvheap.h>
#include <stdio.h>
#include <string.h>

struct item {
    uint64_t below; /* an offset */
    char text[];
};

static int push(nvh_heap *heap, uint64_t *top, const char *text)
{
    size_t length = strlen(text) + 1;
    void *block;
    int err = nvh_reserve(heap, sizeof(struct item) + length, &block);
    if (err)
        return err;

    struct item *item = block;
    item->below = *top;
    memcpy(item->text, text, length);
    return nvh_activate(heap, item, top, item, NULL, NULL);
}

static int pop(nvh_heap *heap, uint64_t *top)
{
    void *block;
    int err = nvh_pointer(heap, *top, &block);
    if (err || !block)
        return err;

    struct item *item = block;
    void *below;
    puts(item->text);
    err = nvh_pointer(heap, item->below, &below);
    return err ? err : nvh_free(heap, item, top, below, NULL, NULL);
}

static int run(nvh_heap *heap, const char *text)
{
    void *top;
    int err = nvh_lookup(heap, "stack", &top, NULL);
    if (err == -ENOENT)
        err = nvh_create(heap, "stack", sizeof(uint64_t), 0, &top);
    if (err)
        return err;
    return text ? push(heap, top, text) : pop(heap, top);
}

int main(int argc, char **argv)
{
    if (argc != 2 && argc != 3) {
        fprintf(stderr, "usage: stack HEAP [TEXT]\n");
        return 2;
    }
    nvh_heap *heap;
    if (nvh_open(argv[1], NVH_CREATE, &heap) || run(heap, argv[2]) || nvh_close(heap)) {
        fprintf(stderr, "stack: %s\n", nvh_errmsg());
        return 1;
    }
    return 0;
}
