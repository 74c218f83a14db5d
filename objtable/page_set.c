/* Sets of page numbers: bitmaps for the stretches of an object that have any member. */
#include <stdlib.h>
#include <string.h>

#include "objtable/journal.h"

/* The place of the first group that does not end before the page. */
static size_t place_of(const struct page_set *set, uint64_t page)
{
    size_t low = 0;
    for (size_t high = set->count; low < high;) {
        size_t middle = (low + high) / 2;
        if (set->groups[middle]->index < page / GROUP_PAGES)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static uint64_t *word_of(const struct page_set *set, uint64_t page)
{
    size_t place = place_of(set, page);
    if (place == set->count || set->groups[place]->index != page / GROUP_PAGES)
        return NULL;
    return &set->groups[place]->bits[page % GROUP_PAGES / 64];
}

static struct journal_group *add_group(struct page_set *set, uint64_t page)
{
    const size_t each = sizeof(struct journal_group *);
    if (set->count == set->capacity) {
        struct journal_group **groups = reallocarray(set->groups, 2 * set->count + 8, each);
        if (!groups)
            return NULL;
        set->groups = groups;
        set->capacity = 2 * set->count + 8;
    }
    struct journal_group *group = calloc(1, sizeof *group);
    if (!group)
        return NULL;
    group->index = page / GROUP_PAGES;
    size_t place = place_of(set, page);
    memmove(set->groups + place + 1, set->groups + place, (set->count++ - place) * each);
    set->groups[place] = group;
    return group;
}

int page_set_add(struct page_set *set, uint64_t page)
{
    uint64_t *word = word_of(set, page);
    if (!word) {
        struct journal_group *group = add_group(set, page);
        if (!group)
            return fail(ENOMEM, "no memory to track an atomic object's changes");
        word = &group->bits[page % GROUP_PAGES / 64];
    }
    *word |= UINT64_C(1) << page % 64;
    return 0;
}

bool page_set_has(const struct page_set *set, uint64_t page)
{
    const uint64_t *word = word_of(set, page);
    return word && *word >> page % 64 & 1;
}

void page_set_cut(struct page_set *set, uint64_t page)
{
    while (set->count && set->groups[set->count - 1]->index * GROUP_PAGES >= page)
        free(set->groups[--set->count]);
    uint64_t *word = word_of(set, page);
    if (word) {
        *word &= (UINT64_C(1) << page % 64) - 1;
        memset(word + 1, 0, (GROUP_WORDS - 1 - page % GROUP_PAGES / 64) * sizeof *word);
    }
    if (!set->count) {
        free(set->groups);
        *set = (struct page_set){0};
    }
}

static uint64_t next_member(const struct page_set *set, uint64_t page, uint64_t limit)
{
    for (size_t place = place_of(set, page); place < set->count && page < limit; place++) {
        const struct journal_group *group = set->groups[place];
        uint64_t start = group->index * GROUP_PAGES;
        for (page = larger(page, start); page < start + GROUP_PAGES;
             page = round_up(page + 1, 64)) {
            uint64_t bits = group->bits[page % GROUP_PAGES / 64] >> page % 64;
            if (bits)
                return page + (uint64_t)__builtin_ctzll(bits);
        }
    }
    return limit;
}

bool page_set_next(const struct page_set *set, uint64_t limit, uint64_t *first, uint64_t *end)
{
    *end = *first = next_member(set, *first, limit);
    while (*end < limit && page_set_has(set, *end))
        ++*end;
    return *first < limit;
}
