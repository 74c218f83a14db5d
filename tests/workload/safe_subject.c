/* Safe pointers. Each version replaces a list with a longer one, too long to be destroyed in one
 * transaction. An even one holds the old list for a while. */
#include "tests/c/safe_support.h"
#include "tests/workload/subject.h"

enum { SHORTEST = 1200 };

static struct item *held;

static int open_state(nvh_heap *handle)
{
    heap = handle;
    held = NULL;
    return nvh_safe_register(heap, &item_type);
}

static int read_body(nvh_tx *tx, void *version)
{
    struct item *item;
    void *back;
    TRY(nvh_safe_get_root(tx, "list", &item_type, (void **)&item));
    *(uint64_t *)version = item ? item->value - SHORTEST : 0;
    if (!item)
        return 0;
    TRY(nvh_safe_get_weak(tx, &item->other, &back));
    CHECK(back == item);
    for (uint64_t value = item->value; value; value--) {
        CHECK(item && item->value == value);
        TRY(nvh_safe_get(tx, &item->next, (void **)&item));
    }
    CHECK(!item);
    return 0;
}

static int read_state(uint64_t *version)
{
    return nvh_transact(heap, read_body, version);
}

static int advance_body(nvh_tx *tx, void *argument)
{
    uint64_t version = *(uint64_t *)argument;
    struct item *first = NULL;
    if (version % 2 == 0) {
        TRY(nvh_safe_get_root(tx, "list", &item_type, (void **)&held));
        TRY(nvh_safe_hold(tx, held));
    }
    TRY(prepend(tx, &first, SHORTEST + version));
    TRY(nvh_safe_set_weak(tx, &first->other, first));
    return nvh_safe_set_root(tx, "list", first);
}

static int advance(uint64_t version)
{
    return nvh_transact(heap, advance_body, &version);
}

/* A destruction that a failure cut short is made up for by the collection. */
static int finish(uint64_t version)
{
    if (held) {
        CHECK_EQ(held->value, SHORTEST + version - 1);
        TRY(nvh_safe_release(heap, held));
        held = NULL;
    }
    TRY(nvh_safe_collect(heap));
    CHECK_EQ(count_objects(heap), SHORTEST + version);
    return 0;
}

static int clear(void)
{
    TRY(nvh_transact(heap, unroot_all, NULL));
    TRY(nvh_safe_collect(heap));
    CHECK_EQ(count_objects(heap), 0);
    return 0;
}

const struct subject safe_subject = {.name = "safe",
                                     .open = open_state,
                                     .read = read_state,
                                     .advance = advance,
                                     .finish = finish,
                                     .clear = clear};
