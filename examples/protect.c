/* Keeps an account write-protected, except around the update that is meant. With a second argument
 * it then makes a stray store, and dies of SIGSEGV with the account intact.
 *
 *     cc protect.c $(pkg-config --cflags --libs nvheap) -o protect && ./protect data.heap [stray]
 */
#include <errno.h>
#include <nvheap.h>
#include <stdio.h>

static int deposit(nvh_heap *heap, long *balance)
{
    int err = nvh_write_begin(heap, balance, sizeof *balance);
    if (err)
        return err;
    ++*balance;
    err = nvh_write_end(heap, balance, sizeof *balance);
    return err ? err : nvh_persist(heap, balance, sizeof *balance);
}

static int run(nvh_heap *heap, int stray)
{
    void *data;
    int err = nvh_create(heap, "account", sizeof(long), NVH_MAPPABLE, &data);
    if (err == -EEXIST)
        err = nvh_lookup(heap, "account", &data, NULL);
    if (err || (err = nvh_protect(heap, data, sizeof(long))) || (err = deposit(heap, data)))
        return err;
    printf("balance %ld\n", *(long *)data);

    /* Without the wait, protection would be back within 150 ms. */
    if (stray && !(err = nvh_protect_wait(heap)))
        *(volatile long *)data = 0;
    return err;
}

int main(int argc, char **argv)
{
    if (argc != 2 && argc != 3) {
        fprintf(stderr, "usage: protect HEAP [stray]\n");
        return 2;
    }
    nvh_heap *heap;
    if (nvh_open(argv[1], NVH_CREATE, &heap) || run(heap, argc == 3) || nvh_close(heap)) {
        fprintf(stderr, "protect: %s\n", nvh_errmsg());
        return 1;
    }
    return 0;
}
