/* Protection. Each version is stored to protected pages of a packed and a mappable object, in one
 * of the ways that may. No such store may fault, and afterwards the pages must be closed again. */
#include <sys/mman.h>

#include "tests/workload/subject.h"

enum { OBJECTS = 2, SIZE = 8 * BLOCK_SIZE, MIDDLE = SIZE / 2 / 8 };
enum way { BY_TRANSACTION, OPENED_AT_ONCE, OPENED_BY_FAULT, UNPROTECTED, WAYS };

static const char *const names[OBJECTS] = {"packed", "mappable"};
static uint64_t *objects[OBJECTS];

static int protect_all(void)
{
    for (int i = 0; i < OBJECTS; i++)
        TRY(nvh_protect(heap, objects[i], SIZE));
    TRY(nvh_protect_wait(heap));
    for (int i = 0; i < OBJECTS; i++) {
        char *page = (char *)&objects[i][MIDDLE];
        CHECK(madvise(page - (uintptr_t)page % BLOCK_SIZE, BLOCK_SIZE, MADV_POPULATE_WRITE) != 0);
    }
    return 0;
}

static int open_state(nvh_heap *handle)
{
    heap = handle;
    for (int i = 0; i < OBJECTS; i++)
        TRY(find_or_create(names[i], SIZE, i ? NVH_MAPPABLE : NVH_PACKED, &objects[i]));
    TRY(nvh_protect_metadata(heap));
    return protect_all();
}

/* The objects take turns, four versions at a time. */
static uint64_t *word_for(uint64_t version)
{
    return &objects[(version - 1) / WAYS % OBJECTS][MIDDLE];
}

static int read_state(uint64_t *version)
{
    *version = objects[0][MIDDLE] + objects[1][MIDDLE];
    return 0;
}

static int advance(uint64_t version)
{
    uint64_t *word = word_for(version);
    enum way way = version % WAYS;
    size_t length = way == OPENED_BY_FAULT ? 2 * BLOCK_SIZE : sizeof *word;
    TRY(protect_all());
    if (way == BY_TRANSACTION)
        return nvh_transact(heap, increment, word);

    TRY((way == UNPROTECTED ? nvh_unprotect : nvh_write_begin)(heap, word, length));
    ++*(volatile uint64_t *)word;
    int err = nvh_persist(heap, word, sizeof *word);
    if (err)
        --*(volatile uint64_t *)word;
    if (way != UNPROTECTED)
        CHECK_OK(nvh_write_end(heap, word, length));
    return err;
}

static int clear(void)
{
    for (int i = 0; i < OBJECTS; i++)
        TRY(gone(nvh_remove(heap, names[i])));
    return 0;
}

const struct subject protection_subject = {.name = "protection",
                                           .open = open_state,
                                           .read = read_state,
                                           .advance = advance,

                                           .clear = clear};
