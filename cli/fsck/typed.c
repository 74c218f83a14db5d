/* Finds the typed blocks, checks their prefixes and records, and keeps their lists. */
#include "cli/fsck/typed.h"

/* The search for a bad bit takes in any root, but not the whole of a large type. */
#define RECORD_SEARCH_BYTES 512U

struct typed prefix_load(struct check *check, uint64_t offset)
{
    struct typed typed;
    (void)typed_unpack(image_at(check, offset), check->seed, offset, &typed);
    return typed;
}

void prefix_store(struct check *check, const struct typed *typed)
{
    typed_pack(typed, check->seed, image_at(check, typed->offset));
}

static bool record_sound(struct check *check, uint64_t offset, const void *typed)
{
    return typed_record_valid(typed, image_at(check, offset), check->seed);
}

static bool record_usable(struct check *check, const struct typed *typed)
{
    uint64_t length = smaller(typed->size, RECORD_SEARCH_BYTES);
    if (record_sound(check, typed_data(typed), typed))
        return true;
    bool mended = check_flip_bit(check, typed_data(typed), length, record_sound, typed);
    found_in_block(check, mended ? PROBLEM_FLIPPED_BIT : PROBLEM_TYPED_RECORD, typed->offset,
                   typed->size);
    return mended;
}

static bool prefix_usable(struct check *check, const struct block *block)
{
    if (block_sound(check, block))
        return true;
    bool mended = block_mendable(check, block);
    found_in_block(check, mended ? PROBLEM_FLIPPED_BIT : PROBLEM_TYPED_PREFIX, block->offset,
                   block->size);
    return mended;
}

static void take_block(struct check *check, const struct block *block, void *argument)
{
    struct census *census = argument;
    bool usable = prefix_usable(check, block);
    struct typed typed = prefix_load(check, block->offset);
    if (!usable || (typed.state >= TYPED_TYPE && !record_usable(check, &typed))) {
        block_free(check, KIND_TYPED, block->offset);
        census->lists_stale = true;
        return;
    }
    (void)PUSH(check, census->members, (struct member){.offset = block->offset});
    struct census_type type = {typed.type, typed_data(&typed)};
    if (typed.state == TYPED_TYPE)
        (void)PUSH(check, census->types, type);
}

static int compare_types(const void *left, const void *right)
{
    const struct census_type *one = left, *other = right;
    return ORDER(one->hash, other->hash);
}

static int compare_members(const void *left, const void *right)
{
    const struct member *one = left, *other = right;
    return ORDER(one->offset, other->offset);
}

void census_take(struct check *check, struct census *census)
{
    blocks_visit(check, KIND_TYPED, take_block, census);
    ARRAY_SORT(census->types, compare_types);
}

void census_free_member(struct check *check, struct member *member)
{
    block_free(check, KIND_TYPED, member->offset);
    member->freed = true;
}

struct member *census_member(const struct census *census, uint64_t offset)
{
    struct member key = {.offset = offset};
    struct member *member = ARRAY_FIND(census->members, &key, compare_members);
    return member && !member->freed ? member : NULL;
}

const struct type_record *census_type(struct check *check, const struct census *census,
                                      uint32_t hash)
{
    struct census_type key = {.hash = hash};
    const struct census_type *type = ARRAY_FIND(census->types, &key, compare_types);
    return type ? image_at(check, type->record) : NULL;
}

/* ---- Lists */

void prefix_enlist(struct check *check, struct typed *typed)
{
    typed->previous = list_head(typed->state, typed->type);
    uint64_t *head = image_at(check, typed->previous);
    typed->next = *head;
    *head = typed->offset;
    prefix_store(check, typed);
    if (typed->next) {
        struct typed next = prefix_load(check, typed->next);
        next.previous = typed->offset;
        prefix_store(check, &next);
    }
}

/* Takes the list's blocks off `*unseen`. The links back keep the walk from going round. */
static bool list_sound(struct check *check, const struct census *census, enum typed_state state,
                       uint32_t number, uint64_t *unseen)
{
    uint64_t head = list_head(state, number), previous = head;
    for (uint64_t offset = *(const uint64_t *)image_at(check, head); offset; --*unseen) {
        if (!census_member(census, offset))
            return false;
        struct typed typed = prefix_load(check, offset);
        if (typed.state != state || typed.previous != previous ||
            (state >= TYPED_TYPE && list_head(state, typed.type) != head))
            return false;
        previous = offset;
        offset = typed.next;
    }
    return true;
}

static bool belongs_on_a_list(struct check *check, const struct member *member)
{
    return !member->freed && prefix_load(check, member->offset).state != TYPED_LIVE;
}

static bool lists_sound(struct check *check, const struct census *census)
{
    static const uint32_t lists[] = {[TYPED_WAITING] = WORK_LISTS,
                                     [TYPED_DYING] = WORK_LISTS,
                                     [TYPED_TYPE] = TYPE_LISTS,
                                     [TYPED_ROOT] = ROOT_LISTS};
    uint64_t unseen = 0;
    for (size_t i = 0; i < census->members.count; i++)
        unseen += belongs_on_a_list(check, &census->members.items[i]);
    for (enum typed_state state = TYPED_WAITING; state <= TYPED_ROOT; state++)
        for (uint32_t number = 0; number < lists[state]; number++)
            if (!list_sound(check, census, state, number, &unseen))
                return false;
    return !unseen;
}

void census_check_lists(struct check *check, const struct census *census)
{
    if (check->error || lists_sound(check, census))
        return;
    if (!census->lists_stale)
        found_at(check, PROBLEM_TYPED_LISTS, LISTS_OFFSET, "the lists of typed blocks");
    memset(image_at(check, LISTS_OFFSET), 0, LISTS_END - LISTS_OFFSET);
    for (size_t i = 0; i < census->members.count; i++) {
        if (belongs_on_a_list(check, &census->members.items[i])) {
            struct typed typed = prefix_load(check, census->members.items[i].offset);
            prefix_enlist(check, &typed);
        }
    }
}
