/* Writes and checks a journal's trailer, and lays the journal over the object's old data. */
#include "objtable/journal.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "objtable/internal.h"

#define COPY_SIZE (UINT64_C(1) << 20)

static uint64_t page_count(const struct journal *journal)
{
    return round_up(journal->size, BLOCK_SIZE) / BLOCK_SIZE;
}

/* What the trailer's checksum is before any group. */
static uint64_t first_checksum(struct heap *heap, uint64_t file,
                               const struct journal_trailer *trailer)
{
    return checksum(heap_seed(heap), file, (const char *)trailer + sizeof trailer->checksum,
                    sizeof *trailer - sizeof trailer->checksum);
}

static uint64_t group_offset(const struct journal *journal, uint64_t place)
{
    return page_count(journal) * BLOCK_SIZE + sizeof(struct journal_trailer) +
           place * sizeof(struct journal_group);
}

int journal_store(struct heap *heap, uint64_t object, const struct journal *journal)
{
    struct journal_trailer trailer = {0, object, journal->size, journal->kept,
                                      journal->pages.count};
    trailer.checksum = first_checksum(heap, journal->file, &trailer);
    int err = 0;
    for (size_t i = 0; !err && i < journal->pages.count; i++) {
        const struct journal_group *group = journal->pages.groups[i];
        trailer.checksum = checksum(heap_seed(heap), trailer.checksum, group, sizeof *group);
        err = heap_file_write(heap, journal->file, journal->fd, group, sizeof *group,
                              group_offset(journal, i));
    }
    if (!err)
        err = heap_file_write(heap, journal->file, journal->fd, &trailer, sizeof trailer,
                              page_count(journal) * BLOCK_SIZE);
    return err ? err : heap_file_sync(heap, journal->file, journal->fd);
}

static int damaged(uint64_t object)
{
    return fail(EUCLEAN, "the journal of object %" PRIu64 " is damaged; run nvheap-fsck", object);
}

static int load_groups(struct heap *heap, uint64_t object, struct journal *journal)
{
    struct journal_trailer trailer;
    int err = backing_read(journal->file, journal->fd, &trailer, sizeof trailer,
                           page_count(journal) * BLOCK_SIZE);
    if (err)
        return err;
    uint64_t most = round_up(page_count(journal), GROUP_PAGES) / GROUP_PAGES;
    if (trailer.object != object || trailer.size != journal->size || trailer.kept > trailer.size ||
        trailer.groups > most)
        return damaged(object);

    struct page_set *set = &journal->pages;
    set->capacity = trailer.groups + 1;
    set->groups = calloc(set->capacity, sizeof(struct journal_group *));
    uint64_t sum = first_checksum(heap, journal->file, &trailer);
    for (size_t i = 0; i < trailer.groups; i++) {
        struct journal_group *group = set->groups ? malloc(sizeof *group) : NULL;
        if (!group)
            return fail(ENOMEM, "no memory to read a journal");
        err = backing_read(journal->file, journal->fd, group, sizeof *group,
                           group_offset(journal, i));
        if (err || group->index >= most || (i && group->index <= set->groups[i - 1]->index)) {
            free(group);
            return err ? err : damaged(object);
        }
        set->groups[set->count++] = group;
        sum = checksum(heap_seed(heap), sum, group, sizeof *group);
    }
    journal->kept = trailer.kept;
    return sum == trailer.checksum ? 0 : damaged(object);
}

int journal_load(struct heap *heap, const struct object_entry *entry, struct journal *journal)
{
    *journal = (struct journal){.file = entry->journal, .size = entry->size};
    journal->fd = heap_file_open(heap, entry->journal, O_RDONLY);
    if (journal->fd < 0)
        return journal->fd;
    int err = load_groups(heap, entry->id, journal);
    if (err)
        journal_unload(journal);
    return err;
}

void journal_unload(struct journal *journal)
{
    page_set_cut(&journal->pages, 0);
    close(journal->fd);
}

int journal_overlay(const struct journal *journal, char *bytes, size_t length, uint64_t offset)
{
    uint64_t stop = offset + length;
    uint64_t zeros = larger(journal->kept, offset);
    if (zeros < stop)
        memset(bytes + (zeros - offset), 0, stop - zeros);

    int err = 0;
    uint64_t limit = round_up(stop, BLOCK_SIZE) / BLOCK_SIZE;
    for (uint64_t first = offset / BLOCK_SIZE, end;
         !err && page_set_next(&journal->pages, limit, &first, &end); first = end) {
        uint64_t from = larger(first * BLOCK_SIZE, offset);
        err = backing_read(journal->file, journal->fd, bytes + (from - offset),
                           smaller(end * BLOCK_SIZE, stop) - from, from);
    }
    return err;
}

struct copying {
    struct heap *heap;
    const struct journal *journal;
    uint64_t file;
    int fd;
    char *buffer;
};

static int copy_range(const struct copying *copying, uint64_t from, uint64_t to)
{
    int err = 0;
    for (uint64_t at = from; !err && at < to; at += COPY_SIZE) {
        size_t length = smaller(COPY_SIZE, to - at);
        err = journal_overlay(copying->journal, copying->buffer, length, at);
        if (!err)
            err = heap_file_write(copying->heap, copying->file, copying->fd, copying->buffer,
                                  length, at);
    }
    return err;
}

/* Zeroes what lies past the kept bytes in a range with no journal page. Holes are zeros already,
 * and filling them could run out of space, which is not allowed any more. */
static int erase_range(const struct copying *copying, uint64_t from, uint64_t to)
{
    int err = 0;
    from = larger(from, copying->journal->kept);
    while (!err && from < to) {
        off_t data = lseek(copying->fd, (off_t)from, SEEK_DATA);
        off_t hole = data < 0 ? data : lseek(copying->fd, data, SEEK_HOLE);
        if (hole < 0)
            return errno == ENXIO ? 0 : fail_errno("cannot seek in a backing file");
        from = smaller((uint64_t)hole, to);
        if ((uint64_t)data < from &&
            heap_file_allocate(copying->heap, copying->file, copying->fd, FALLOC_FL_ZERO_RANGE,
                               (uint64_t)data, from - (uint64_t)data))
            err = copy_range(copying, (uint64_t)data, from);
    }
    return err;
}

int journal_copy_in(struct heap *heap, const struct journal *journal, uint64_t file, int fd)
{
    struct copying copying = {heap, journal, file, fd, malloc(COPY_SIZE)};
    if (!copying.buffer)
        return fail(ENOMEM, "no memory to copy a journal");

    int err = 0;
    uint64_t done = 0;
    for (uint64_t first = 0, end;
         !err && page_set_next(&journal->pages, page_count(journal), &first, &end); first = end) {
        err = erase_range(&copying, done, first * BLOCK_SIZE);
        done = smaller(end * BLOCK_SIZE, journal->size);
        if (!err)
            err = copy_range(&copying, first * BLOCK_SIZE, done);
    }
    if (!err)
        err = erase_range(&copying, done, journal->size);
    free(copying.buffer);
    return err ? err : heap_file_sync(heap, file, fd);
}
