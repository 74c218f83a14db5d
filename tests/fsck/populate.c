/* `populate HEAP COUNT` makes a heap of that many small files, for measuring nvheap-fsck.
 * Each name goes to a random one of 100 directories, and every tenth replaces a random older file,
 * so that the records do not lie in the order of their ids. */
#include <inttypes.h>

#include "tests/fsck/sample.h"

#define DIRECTORIES 100

static uint64_t directories[DIRECTORIES];

static uint64_t place_of(uint64_t number, char name[32])
{
    snprintf(name, 32, "object-%" PRIu64, number);
    return directories[random_next(&number) % DIRECTORIES];
}

static void make_file(struct objtable *table, uint64_t number)
{
    char name[32];
    struct object_info info;
    struct object_spec spec = {.mode = S_IFREG | 0644, .pin = true};
    uint64_t directory = place_of(number, name);
    CHECK_OK(objtable_create(table, directory, name, &spec, &info));
    CHECK_OK(objtable_write(table, info.id, name, strlen(name), 0));
    CHECK_OK(objtable_unpin(table, info.id));
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    CHECK_OK(setenv("NVHEAP_DURABILITY", "process", 1));
    struct opened opened;
    char name[32];
    CHECK_OK(sample_open(argv[1], HEAP_CREATE, &opened));
    for (size_t i = 0; i < DIRECTORIES; i++) {
        struct object_info info;
        snprintf(name, sizeof(name), "directory-%zu", i);
        CHECK_OK(objtable_create(opened.table, OBJECT_ROOT, name,
                                 &(struct object_spec){.mode = S_IFDIR | 0755}, &info));
        directories[i] = info.id;
    }

    uint64_t state = 0, count = strtoull(argv[2], NULL, 0);
    for (uint64_t number = 0; number < count; number++) {
        make_file(opened.table, number);
        if (number % 10 == 9) {
            uint64_t older = random_next(&state) % number, directory = place_of(older, name);
            CHECK_OK(objtable_unlink(opened.table, directory, name, false, NULL));
            make_file(opened.table, older);
        }
    }
    sample_close(&opened);
    return 0;
}
