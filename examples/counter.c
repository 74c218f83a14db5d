/* Counts its own runs in a named object. Any number may run at once.
 *
 *     cc counter.c $(pkg-config --cflags --libs nvheap) -o counter && ./counter data.heap */
#include <errno.h>
#include <nvheap.h>
#include <stdatomic.h>
#include <stdio.h>

static int count_run(nvh_heap *heap)
{
    void *data;
    int err = nvh_create(heap, "stats/runs", sizeof(atomic_ulong), 0, &data);
    if (err == -EEXIST)
        err = nvh_lookup(heap, "stats/runs", &data, NULL);
    if (err)
        return err;

    atomic_ulong *runs = data;
    unsigned long run = ++*runs;
    err = nvh_persist(heap, runs, sizeof *runs);
    if (!err)
        printf("run %lu\n", run);
    return err;
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        fprintf(stderr, "usage: counter HEAP\n");
        return 2;
    }
    nvh_heap *heap;
    if (nvh_open(argv[1], NVH_CREATE, &heap) || count_run(heap) || nvh_close(heap)) {
        fprintf(stderr, "counter: %s\n", nvh_errmsg());
        return 1;
    }
    return 0;
}
