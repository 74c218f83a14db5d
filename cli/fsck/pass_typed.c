/* Checks safe pointers: that each leads to an object of its type, that the counts agree with them,
 * and that every object can be reached.
 *
 * An object out of reach whose count is too high has lost a pointer to damage, and gets a root. One
 * whose count is right is kept by a cycle that its program let go of. */
#include <inttypes.h>

#include "cli/fsck/typed.h"
#include "cli/size.h"

/* `value` is in the image, and is not NULL. */
typedef void pointer_visitor(struct check *check, struct census *census, struct member *owner,
                             const struct type_pointer *pointer, uint64_t *value);

/* Visits the pointers that a block still answers for. False if its type is lost. */
static bool visit_pointers(struct check *check, struct census *census, struct member *owner,
                           pointer_visitor *visit)
{
    static const struct type_pointer any_strong;
    struct typed typed = prefix_load(check, owner->offset);
    if (typed.state == TYPED_ROOT) {
        struct root_record *root = image_at(check, typed_data(&typed));
        visit(check, census, owner, &any_strong, &root->target);
    }
    if (typed.state >= TYPED_TYPE)
        return true;

    const struct type_record *type = census_type(check, census, typed.type);
    uint64_t number = typed.state == TYPED_DYING ? typed.serial : 0;
    for (uint64_t total = type ? pointers_in(&typed, type) : 0; number < total; number++) {
        uint64_t at;
        const struct type_pointer *pointer = pointer_at(&typed, type, number, &at);
        uint64_t *value = image_at(check, at);
        if (*value)
            visit(check, census, owner, pointer, value);
    }
    return type != NULL;
}

/* What the library would follow the pointer to, or NULL. */
static struct member *target_of(struct check *check, const struct census *census,
                                const struct type_pointer *pointer, const uint64_t *value,
                                struct typed *typed)
{
    struct member *target = census_member(census, *value - PREFIX_SIZE);
    if (!target)
        return NULL;
    *typed = prefix_load(check, target->offset);
    return typed_is_alive(typed) && (!pointer->weak || value[1] == typed->serial) ? target : NULL;
}

static void count_pointer(struct check *check, struct census *census, struct member *owner,
                          const struct type_pointer *pointer, uint64_t *value)
{
    struct typed typed;
    struct member *target = target_of(check, census, pointer, value, &typed);
    if (target && (!pointer->target || typed.type == pointer->target)) {
        target->references += !pointer->weak;
        return;
    }
    if (!target && pointer->weak)
        return;

    uint64_t at = (char *)value - check->base;
    if (prefix_load(check, owner->offset).state == TYPED_ROOT) {
        found_at(check, PROBLEM_TYPED_POINTER, at, "the root \"%s\"", (const char *)(value + 1));
        census_free_member(check, owner);
        census->lists_stale = true;
    } else {
        found_at(check, PROBLEM_TYPED_POINTER, at, "the pointer at offset %" PRIu64, at);
        memset(value, 0, pointer_size(pointer));
    }
}

/* Returns whether every object's type is known, and so every pointer. */
static bool count_pointers(struct check *check, struct census *census)
{
    uint64_t unknown = 0, first = 0;
    size_t count = census->members.count;
    for (size_t i = 0; i < count && (i % 4096 || check_progress(check, i, count)); i++) {
        struct member *member = &census->members.items[i];
        if (!visit_pointers(check, census, member, count_pointer) && !unknown++)
            first = member->offset;
    }
    if (unknown && !check->proving)
        found_at(check, PROBLEM_TYPED_TYPE, first, "%" PRIu64 " of the typed objects", unknown);
    return !unknown;
}

/* ---- Reach */

static void reach_target(struct check *check, struct census *census, struct member *owner,
                         const struct type_pointer *pointer, uint64_t *value)
{
    (void)owner;
    struct typed typed;
    struct member *target = target_of(check, census, pointer, value, &typed);
    if (target && pointer->weak) {
        target->watched = true;
    } else if (target && !target->reached) {
        target->reached = true;
        (void)PUSH(check, census->stack, target - census->members.items);
    }
}

static void reach_from(struct check *check, struct census *census, struct member *member)
{
    member->reached = true;
    visit_pointers(check, census, member, reach_target);
    while (census->stack.count) {
        size_t index = census->stack.items[--census->stack.count];
        visit_pointers(check, census, &census->members.items[index], reach_target);
    }
}

static bool is_out_of_reach(const struct member *member)
{
    return !member->freed && !member->reached;
}

/* What is waiting or dying is the library's to destroy. */
static void reach_from_roots(struct check *check, struct census *census)
{
    for (size_t i = 0; i < census->members.count; i++) {
        struct member *member = &census->members.items[i];
        if (!is_out_of_reach(member))
            continue;
        enum typed_state state = prefix_load(check, member->offset).state;
        if (state != TYPED_LIVE && !(state == TYPED_WAITING && member->references))
            reach_from(check, census, member);
    }
    for (size_t i = 0; check->result->in_use && i < census->members.count; i++) {
        struct member *member = &census->members.items[i];
        if (is_out_of_reach(member) && heap_pinners(check->heap, member->offset | PIN_TYPED) != 0)
            reach_from(check, census, member);
    }
}

/* Those that nothing points to go first, so that one root serves for all that is below them. */
static void adopt_orphans(struct check *check, struct census *census, bool even_if_pointed_to)
{
    for (size_t i = 0; i < census->members.count; i++) {
        struct member *member = &census->members.items[i];
        if (!is_out_of_reach(member))
            continue;
        struct typed typed = prefix_load(check, member->offset);
        if (member->references && !(even_if_pointed_to && typed.references > member->references))
            continue;
        found_in_block(check, PROBLEM_TYPED_UNROOTED, member->offset, typed.size);
        (void)PUSH(check, check->survey.new_roots, member->offset);
        member->references++;
        member->adopted = true;
        reach_from(check, census, member);
    }
}

/* ---- Counts and cycles */

static void store_count(struct check *check, struct census *census, struct typed typed,
                        uint64_t references)
{
    census->lists_stale |= typed.state != TYPED_LIVE;
    typed.state = TYPED_LIVE;
    typed.references = references;
    prefix_store(check, &typed);
}

/* Unless all pointers are `known`, a count can only be shown to be too low. */
static void check_counts(struct check *check, struct census *census, bool known)
{
    for (size_t i = 0; i < census->members.count; i++) {
        const struct member *member = &census->members.items[i];
        struct typed typed = prefix_load(check, member->offset);
        if (member->freed || typed.references == member->references ||
            (!known && typed.references > member->references))
            continue;
        if (!member->adopted)
            found_in_block(check, PROBLEM_TYPED_COUNT, member->offset, typed.size);
        store_count(check, census, typed, member->references);
    }
}

static void uncount_pointer(struct check *check, struct census *census, struct member *owner,
                            const struct type_pointer *pointer, uint64_t *value)
{
    (void)owner;
    struct typed typed;
    const struct member *target = target_of(check, census, pointer, value, &typed);
    if (!target || !target->reached || pointer->weak)
        return;
    store_count(check, census, typed, typed.references - 1);
}

static void collect_cycles(struct check *check, struct census *census)
{
    uint64_t count = 0, bytes = 0, first = 0;
    bool watched = false;
    for (size_t i = 0; i < census->members.count; i++) {
        struct member *member = &census->members.items[i];
        if (!is_out_of_reach(member))
            continue;
        if (!count++)
            first = member->offset;
        bytes += prefix_load(check, member->offset).size;
        watched |= member->watched;
        visit_pointers(check, census, member, uncount_pointer);
        census_free_member(check, member);
    }
    if (count)
        found_at(check, watched ? PROBLEM_TYPED_CYCLE_WATCHED : PROBLEM_TYPED_CYCLE, first,
                 "%" PRIu64 " of the typed objects (%s)", count, SIZE_TEXT(bytes));
}

void pass_typed(struct check *check)
{
    struct census census = {0};
    census_take(check, &census);
    bool known = !check->error && count_pointers(check, &census);
    if (known && !check->error) {
        reach_from_roots(check, &census);
        adopt_orphans(check, &census, false);
        adopt_orphans(check, &census, true);
    }
    if (!check->error)
        check_counts(check, &census, known);
    if (known && !check->error)
        collect_cycles(check, &census);
    census_check_lists(check, &census);
    free(census.members.items);
    free(census.types.items);
    free(census.stack.items);
}
