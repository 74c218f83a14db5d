/* Damaged heaps for the problems of safe pointers. */
#include "tests/fsck/spoil_typed.h"

#include "tests/c/safe_support.h"

static struct item *items[5]; /* by value */

/* Leaves two items that keep each other, one of which also keeps item 1. */
static int abandon_cycle(nvh_tx *tx, void *watched)
{
    struct item *pair, *other;
    TRY(nvh_safe_new(tx, &item_type, 2, (void **)&pair));
    TRY(nvh_safe_new(tx, &item_type, 1, (void **)&other));
    TRY(nvh_safe_set(tx, &pair[0].next, other));
    TRY(nvh_safe_set(tx, &other->next, pair));
    TRY(nvh_safe_set(tx, &pair[1].next, items[1]));
    return watched ? nvh_safe_set_weak(tx, &items[4]->other, other) : 0;
}

static char *record_of(enum typed_state state, const char *name)
{
    return heap->base + *word_at(heap->heap, list_head(state, name_hash(name))) + PREFIX_SIZE;
}

static void miscount(struct item *item)
{
    struct typed_prefix *prefix = (struct typed_prefix *)item - 1;
    struct typed typed;
    CHECK(typed_unpack(prefix, heap_seed(heap->heap), handle_offset(heap, prefix), &typed));
    typed.references = 7;
    typed_pack(&typed, heap_seed(heap->heap), prefix);
}

void spoil_typed(const char *path, enum problem_id problem)
{
    open_items(path, 0);
    for (size_t value = 1; value < COUNT_OF(items); value++)
        items[value] = grow("list", 1);
    switch (problem) {
    case PROBLEM_TYPED_PREFIX:
        memset((char *)items[3] - PREFIX_SIZE, 0x5a, PREFIX_SIZE);
        break;
    case PROBLEM_TYPED_RECORD:
        memset(record_of(TYPED_ROOT, "list"), 0x5a, sizeof(uint64_t));
        break;
    case PROBLEM_TYPED_TYPE:
        memset(record_of(TYPED_TYPE, "item"), 0x5a, sizeof(uint64_t));
        break;
    case PROBLEM_TYPED_POINTER:
        items[1]->next.offset = (uintptr_t)&problem;
        break;
    case PROBLEM_TYPED_UNROOTED:
        items[3]->next.offset = 0;
        break;
    case PROBLEM_TYPED_COUNT:
        miscount(items[2]);
        break;
    case PROBLEM_TYPED_LISTS:
        memset(heap->base + LISTS_OFFSET, 0, LISTS_END - LISTS_OFFSET);
        break;
    default:
        CHECK_OK(nvh_transact(heap, abandon_cycle, problem == PROBLEM_TYPED_CYCLE ? NULL : items));
    }
    CHECK_OK(nvh_close(heap));
}

static int print_root(const char *name, void *target, void *tx)
{
    printf("%.*s:", (int)strcspn(name, "/"), name);
    for (struct item *item = target; item;) {
        printf(" %d", (int)item->value);
        TRY(nvh_safe_get(tx, &item->next, (void **)&item));
    }
    putchar('\n');
    return 0;
}

static int print_all(nvh_tx *tx, void *unused)
{
    (void)unused;
    return nvh_safe_list_roots(tx, print_root, tx);
}

void print_roots(const char *path)
{
    open_items(path, 0);
    CHECK_OK(nvh_transact(heap, print_all, NULL));
    printf("%d objects\n", (int)count_objects(heap));
    CHECK_OK(nvh_close(heap));
}
