/* Gives new headers to the extents that have lost theirs.
 *
 * The table's records validate themselves and point to each other, so they show where blocks of
 * theirs lie, and the extents are drawn around those. What nothing speaks for may be a program's
 * data, and stays. A new header only ever takes the place of a lost one or of unclaimed bytes. */
#include "cli/fsck/check.h"

/* A block in use inside a lost extent. With KIND_ANONYMOUS, only a hint that the table has one. */
struct claim {
    uint64_t offset, size;
    enum block_kind kind;
    bool exact; /* otherwise the block may be larger */
};

struct salvage {
    ARRAY(struct claim) claims;
    const struct claim *next, *end; /* those not yet dealt with, in the extent at hand */
    bool hinted;                    /* the extent at hand is the table's */
};

static int compare_lost(const void *left, const void *right)
{
    const struct lost_extent *one = left, *other = right;
    return one->end <= other->start ? -1 : other->end <= one->start;
}

static void claim(struct check *check, struct salvage *salvage, struct claim claim)
{
    struct lost_extent key = {.start = claim.offset, .end = claim.offset + 1};
    if (ARRAY_FIND(check->survey.lost, &key, compare_lost))
        (void)PUSH(check, salvage->claims, claim);
}

/* Claims what a sound entry or index node points to. */
static void follow(struct check *check, const struct block *block, void *argument)
{
    if (!block_sound(check, block))
        return;
    if (block->kind == KIND_ENTRY) {
        const struct object_entry *entry = image_at(check, block->offset);
        uint64_t size = round_up(entry->capacity, LINE_SIZE) + sizeof(struct object_header);
        claim(check, argument, (struct claim){entry->header, size, KIND_OBJECT, true});
    } else if (block->kind == KIND_INDEX) {
        const struct index_node *node = image_at(check, block->offset);
        for (uint32_t i = 0; i < node->count; i++)
            claim(check, argument, (struct claim){.offset = item_offset(node->items[i])});
    }
}

static uint64_t record_size(const void *record, enum block_kind kind)
{
    const struct object_header *header = record;
    struct typed typed;
    switch (kind) {
    case KIND_OBJECT:
        return sizeof(*header) +
               (S_ISDIR(header->mode) || header->file ? 0 : round_up(header->size, LINE_SIZE));
    case KIND_ENTRY:
        return sizeof(struct object_entry);
    case KIND_INDEX:
        return sizeof(struct index_node);
    case KIND_TYPED:
        (void)typed_unpack(record, 0, 0, &typed); /* it is known to be sound */
        return round_up(PREFIX_SIZE + typed.size, LINE_SIZE);
    default:
        return name_record_size(record);
    }
}

static void search(struct check *check, struct salvage *salvage, const struct lost_extent *lost)
{
    /* In chunks, only the second block of each can start a record. */
    bool chunks = lost->unit == CHUNK_SIZE;
    uint64_t offset = lost->start + (chunks ? BLOCK_SIZE : LINE_SIZE);
    for (; offset < lost->end; offset += chunks ? CHUNK_SIZE : LINE_SIZE) {
        const uint64_t *record = image_at(check, offset);
        for (enum block_kind kind = KIND_OBJECT; *record && kind < KIND_COUNT; kind++) {
            struct block block = {offset, lost->end - offset, kind};
            if (!block_sound(check, &block))
                continue;
            claim(check, salvage,
                  (struct claim){offset, record_size(record, kind), kind, kind != KIND_OBJECT});
            follow(check, &block, salvage);
        }
    }
}

/* Of the claims on one offset, the best comes first. */
static int compare_claims(const void *left, const void *right)
{
    const struct claim *one = left, *other = right;
    if (one->offset != other->offset)
        return ORDER(one->offset, other->offset);
    return one->exact != other->exact ? ORDER(other->exact, one->exact)
                                      : ORDER(other->kind, one->kind);
}

static void gather(struct check *check, struct salvage *salvage)
{
    for (size_t i = 0; i < check->survey.lost.count; i++) {
        if (check_progress(check, i, check->survey.lost.count))
            search(check, salvage, &check->survey.lost.items[i]);
    }
    blocks_visit(check, KIND_ENTRY, follow, salvage);
    blocks_visit(check, KIND_INDEX, follow, salvage);
    follow(check, &(struct block){INDEX_ROOT_OFFSET, BLOCK_SIZE, KIND_INDEX}, salvage);
    ARRAY_SORT(salvage->claims, compare_claims);
}

/* Moves on to the next real claim at or after `offset`, and returns whether there is one. */
static bool skip_to(const struct claim **claim, const struct claim *end, uint64_t offset)
{
    while (*claim < end && ((*claim)->offset < offset || (*claim)->kind == KIND_ANONYMOUS))
        ++*claim;
    return *claim < end;
}

/* How many of the next claims are slots of a run at `start`. `reach` is where the last one ends. */
static size_t slots_claimed(const struct salvage *salvage, uint64_t start, uint64_t limit,
                            uint64_t size, uint64_t *reach)
{
    size_t count = 0;
    *reach = start + LINE_SIZE;
    for (const struct claim *claim = salvage->next; skip_to(&claim, salvage->end, *reach);
         count++) {
        uint64_t distance = claim->offset - start - LINE_SIZE;
        if (claim->kind != salvage->next->kind || distance % size ||
            distance / size >= RUN_MAX_SLOTS || claim->offset + size > limit ||
            (claim->exact ? claim->size != size : claim->size > size))
            break;
        *reach = claim->offset + size;
    }
    return count;
}

/* Finds the run that takes in the most claims. Unless its place is known, it is the shortest. */
static bool fit_run(const struct salvage *salvage, const struct lost_extent *lost, uint64_t *start,
                    struct header *header)
{
    const struct claim *first = salvage->next;
    uint64_t lowest = *start, longest = RUN_MAX_BLOCKS * BLOCK_SIZE;
    bool known = lost->state == UNIT_DIVIDED && lowest == lost->start;
    uint64_t place = known ? lowest : (first->offset - LINE_SIZE) / BLOCK_SIZE * BLOCK_SIZE;
    size_t best = 0;
    for (; place >= lowest && first->offset - place < longest; place -= BLOCK_SIZE) {
        uint64_t limit = lost->end - place < longest ? lost->end : place + longest;
        for (uint64_t size = first->size; size <= (first->exact ? first->size : SMALL_MAX);
             size += LINE_SIZE) {
            uint64_t reach;
            size_t count = slots_claimed(salvage, place, limit, size, &reach);
            uint64_t units = ((known ? limit : round_up(reach, BLOCK_SIZE)) - place) / BLOCK_SIZE;
            units = larger(units, RUN_MIN_BLOCKS);
            if (count <= best || size > SMALL_MAX || place + units * BLOCK_SIZE > limit)
                continue;
            uint64_t slots = (units * BLOCK_SIZE - LINE_SIZE) / size;
            *header = (struct header){.type = HEADER_RUN,
                                      .kind = first->kind,
                                      .slots = smaller(slots, RUN_MAX_SLOTS),
                                      .units = units,
                                      .size = size};
            *start = place;
            best = count;
        }
    }
    return best > 0;
}

static bool fit_whole(const struct claim *claim, const struct lost_extent *lost, uint64_t *start,
                      struct header *header)
{
    *header = (struct header){.type = lost->unit == CHUNK_SIZE ? HEADER_HUGE : HEADER_LARGE,
                              .kind = claim->kind,
                              .size = claim->size};
    uint64_t lead = extent_block(header, 0, 0).offset, place = claim->offset - lead;
    if (claim->offset < *start + lead || place % lost->unit ||
        claim->size > lost->end - claim->offset)
        return false;
    header->units = round_up(lead + claim->size, lost->unit) / lost->unit;
    if (lost->state == UNIT_WHOLE && place == lost->start)
        header->units = (lost->end - place) / lost->unit;
    *start = place;
    return true;
}

/* Finds an extent for the next claim, no lower than `start`. */
static bool fit(struct check *check, const struct salvage *salvage, const struct lost_extent *lost,
                uint64_t *start, struct header *header)
{
    bool small = lost->unit == BLOCK_SIZE && lost->state != UNIT_WHOLE;
    if (!(small && fit_run(salvage, lost, start, header)) &&
        !fit_whole(salvage->next, lost, start, header))
        return false;
    header_seal(header, check->seed, *start);
    return header_valid(header, check->seed, *start);
}

static void enter(struct check *check, uint64_t start)
{
    const struct header *header = image_at(check, start);
    uint64_t unit = extent_unit(header);
    map_mark(check, unit, start, start + header->units * unit, extent_state(header));
    extent_enter(check, start);
}

static void settle_unclaimed(struct check *check, const struct salvage *salvage,
                             const struct lost_extent *lost, uint64_t start, uint64_t end)
{
    if (start == end)
        return;
    bool in_use = lost->in_use && start == lost->start;
    if (salvage->hinted || (!in_use && image_is_zero(check, start, end - start))) {
        if (in_use)
            found_in_block(check, PROBLEM_HEADER, start, end - start);
        map_mark(check, lost->unit, start, end, UNIT_FREE);
        return;
    }

    /* Unless it is known to be one block, freeing the first in it must not free the rest. */
    bool single = lost->state == UNIT_WHOLE && end - start == lost->end - lost->start;
    struct header *header = image_at(check, start);
    *header = (struct header){.type = lost->unit == CHUNK_SIZE ? HEADER_HUGE : HEADER_LARGE,
                              .kind = KIND_ANONYMOUS,
                              .units = (end - start) / lost->unit,
                              .extra = single ? 0 : EXTRA_KEPT};
    header->size = end - extent_block(header, start, 0).offset;
    if (header->type == HEADER_LARGE && header->size > LARGE_MAX + BLOCK_SIZE)
        header->size = LARGE_MAX + BLOCK_SIZE;
    header_seal(header, check->seed, start);
    found_in_block(check, in_use ? PROBLEM_HEADER_UNKNOWN : PROBLEM_SPACE_UNKNOWN, start,
                   end - start);
    enter(check, start);
}

static void rebuild(struct check *check, struct salvage *salvage, const struct lost_extent *lost)
{
    uint64_t done = lost->start;
    while (skip_to(&salvage->next, salvage->end, done + LINE_SIZE)) {
        struct header header;
        uint64_t start = done;
        if (!fit(check, salvage, lost, &start, &header)) {
            salvage->next++;
            continue;
        }
        settle_unclaimed(check, salvage, lost, done, start);
        done = start + header.units * lost->unit;
        found_in_block(check, PROBLEM_HEADER, start, done - start);
        memcpy(image_at(check, start), &header, sizeof(header));
        for (uint32_t slot = 0; header.type == HEADER_RUN && slot < header.slots; slot++) {
            struct block block = extent_block(&header, start, slot);
            slot_set(check, start, slot, block_sound(check, &block));
        }
        enter(check, start);
    }
    settle_unclaimed(check, salvage, lost, done, lost->end);
}

void pass_salvage(struct check *check)
{
    struct survey *survey = &check->survey;
    if (!survey->lost.count)
        return;

    struct salvage salvage = {0};
    ARRAY_SORT(survey->lost, compare_lost);
    gather(check, &salvage);
    struct claim none, *claims = salvage.claims.count ? salvage.claims.items : &none;
    salvage.end = claims;
    for (size_t i = 0; i < survey->lost.count && !check->error; i++) {
        const struct lost_extent *lost = &survey->lost.items[i];
        salvage.next = salvage.end;
        salvage.hinted = false;
        for (; salvage.end < claims + salvage.claims.count && salvage.end->offset < lost->end;
             salvage.end++)
            salvage.hinted |= lost->state != UNIT_FREE && salvage.end->kind == KIND_ANONYMOUS;
        rebuild(check, &salvage, lost);
    }
    free(salvage.claims.items);
    extents_sort(check);
}
