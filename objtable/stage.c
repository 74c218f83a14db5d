/* Gathers the changes to an atomic object: a few pages in memory, and any more in a journal. The
 * committed bytes are never touched here, so a crash or a rollback has nothing to undo. */
#include "objtable/stage.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/clock.h"

void stage_describe(const struct stage *stage, struct object_entry *entry)
{
    int64_t modified = stage->modified;
    entry->size = stage->size;
    if (modified <= 0)
        return;
    struct timespec time = timespec_of((uint64_t)modified);
    entry->mtime = time.tv_sec;
    entry->mtime_ns = (uint32_t)time.tv_nsec;
    entry_raise_ctime(entry, time);
}

static int place_in_memory(const struct stage *stage, uint64_t page)
{
    for (unsigned i = 0; i < stage->count; i++)
        if (stage->pages[i].number == page)
            return (int)i;
    return -1;
}

static bool is_staged(const struct stage *stage, uint64_t page)
{
    return place_in_memory(stage, page) >= 0 || page_set_has(&stage->changes.pages, page);
}

static void cut_pages(struct stage *stage, uint64_t page)
{
    page_set_cut(&stage->changes.pages, page);
    for (unsigned i = stage->count; i-- > 0;) {
        if (stage->pages[i].number >= page) {
            free(stage->pages[i].bytes);
            stage->pages[i] = stage->pages[--stage->count];
        }
    }
}

static int view(const struct stage *stage, char *bytes, size_t length, uint64_t offset)
{
    uint64_t kept = stage->changes.kept;
    size_t old = offset < kept ? smaller(length, kept - offset) : 0;
    int err = backing_read(stage->file, stage->fd, bytes, old, offset);
    if (!err)
        err = journal_overlay(&stage->changes, bytes, length, offset);
    for (unsigned i = 0; i < stage->count; i++) {
        uint64_t start = stage->pages[i].number * BLOCK_SIZE;
        uint64_t from = larger(start, offset);
        uint64_t to = smaller(start + BLOCK_SIZE, offset + length);
        if (from < to)
            memcpy(bytes + (from - offset), stage->pages[i].bytes + (from - start), to - from);
    }
    return err;
}

ssize_t stage_read(struct stage *stage, void *buffer, size_t length, uint64_t offset)
{
    length = offset < stage->size ? smaller(length, stage->size - offset) : 0;
    int err = length ? view(stage, buffer, length, offset) : 0;
    return err ? err : (ssize_t)length;
}

/* ---- The journal */

/* Returns the descriptor. */
static int make_holder(struct edit *edit, const struct stage *stage, struct object *holder)
{
    int fd = edit_create_file(edit);
    if (fd >= 0)
        close(fd);
    object_make(edit, &(struct object_spec){.mode = S_IFREG}, NULL, NULL, holder);
    holder->entry.flags = OBJECT_MAPPABLE;
    holder->entry.file = edit->new_file;
    holder->entry.journal_of = stage->id;
    nameless_add(edit, holder);
    object_store(edit, holder);
    return edit->error ? edit->error : edit_open_file(edit, holder);
}

/* The journal belongs to a nameless object, which is freed if this process dies. That object is
 * durable before any space is taken, and tells whoever frees it which object to tidy. */
static int make_journal(struct stage *stage)
{
    struct edit edit;
    struct object holder;
    int err = edit_begin(&edit, stage->table);
    if (err)
        return err;
    int fd = make_holder(&edit, stage, &holder);
    err = edit_end(&edit, fd);
    if (err)
        return err;
    stage->holder = holder.entry.id;
    stage->changes.file = holder.entry.file;
    stage->changes.fd = fd;
    return heap_flush(stage->table->heap);
}

static int put_in_journal(struct stage *stage, const char *bytes, uint64_t page, uint64_t count)
{
    struct journal *journal = &stage->changes;
    int err = heap_file_write(stage->table->heap, journal->file, journal->fd, bytes,
                              count * BLOCK_SIZE, page * BLOCK_SIZE);
    for (uint64_t i = 0; !err && i < count; i++)
        err = page_set_add(&journal->pages, page + i);
    return err;
}

int stage_spill(struct stage *stage)
{
    int err = stage->holder ? 0 : make_journal(stage);
    while (!err && stage->count) {
        struct staged_page *last = &stage->pages[stage->count - 1];
        err = put_in_journal(stage, last->bytes, last->number, 1);
        if (!err) {
            free(last->bytes);
            stage->count--;
        }
    }
    return err;
}

int stage_reset(struct stage *stage)
{
    uint64_t holder = stage->holder;
    cut_pages(stage, 0);
    stage->changes =
        (struct journal){.fd = -1, .size = stage->committed_size, .kept = stage->committed_size};
    stage->size = stage->committed_size;
    stage->holder = 0;
    stage->changed = false;
    if (!holder)
        return 0;
    int err = objtable_unpin(stage->table, holder);
    return err ? err : heap_flush(stage->table->heap); /* which gives its space back */
}

/* ---- Changes */

static int put_pages(struct stage *stage, const char *bytes, uint64_t page, uint64_t count)
{
    for (; count && !stage->holder; count--, page++, bytes += BLOCK_SIZE) {
        int place = place_in_memory(stage, page);
        if (place < 0 && stage->count == STAGE_PAGES)
            break;
        if (place < 0) {
            char *room = malloc(BLOCK_SIZE);
            if (!room)
                return fail(ENOMEM, "no memory to stage a page");
            place = (int)stage->count++;
            stage->pages[place] = (struct staged_page){page, room};
        }
        memcpy(stage->pages[place].bytes, bytes, BLOCK_SIZE);
    }
    int err = count ? stage_spill(stage) : 0;
    return err || !count ? err : put_in_journal(stage, bytes, page, count);
}

/* Pages are staged whole, with zeros past the size. NULL `bytes` are zeros. */
static int put(struct stage *stage, const char *bytes, uint64_t length, uint64_t offset)
{
    int err = 0;
    for (uint64_t done = 0, part; !err && done < length; done += part) {
        uint64_t page = (offset + done) / BLOCK_SIZE;
        uint64_t start = (offset + done) % BLOCK_SIZE;
        if (bytes && !start && length - done >= BLOCK_SIZE) {
            part = (length - done) / BLOCK_SIZE * BLOCK_SIZE;
            err = put_pages(stage, bytes + done, page, part / BLOCK_SIZE);
            continue;
        }
        part = smaller(length - done, BLOCK_SIZE - start);
        if (!bytes && page * BLOCK_SIZE >= stage->changes.kept && !is_staged(stage, page))
            continue;

        char whole[BLOCK_SIZE];
        err = view(stage, whole, BLOCK_SIZE, page * BLOCK_SIZE);
        if (bytes)
            memcpy(whole + start, bytes + done, part);
        else
            memset(whole + start, 0, part);
        if (!err)
            err = put_pages(stage, whole, page, 1);
    }
    return err;
}

int stage_fill_gap(struct stage *stage)
{
    uint64_t end = smaller(stage->committed_size, stage->size);
    int err = 0;
    for (uint64_t at = stage->changes.kept; !err && !stage->holder && at < end;
         at = round_up(at + 1, BLOCK_SIZE)) {
        char whole[BLOCK_SIZE];
        err = view(stage, whole, BLOCK_SIZE, at - at % BLOCK_SIZE);
        if (!err)
            err = put_pages(stage, whole, at / BLOCK_SIZE, 1);
    }
    return err;
}

int stage_check(const struct stage *stage)
{
    if (!stage->failure)
        return 0;
    return fail(-stage->failure,
                "a change to atomic object %" PRIu64 " failed; it takes no more until it is opened "
                "again",
                stage->id);
}

/* Notes a change, or one that was lost in whole or in part. */
static int note_change(struct stage *stage, uint64_t size, int err)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    stage->modified = now.tv_sec * (int64_t)NS_PER_SECOND + now.tv_nsec;
    stage->changed = true;
    if (!err)
        stage->size = stage->changes.size = size;
    else
        stage->failure = err;
    return err;
}

int stage_reserve(struct stage *stage, uint64_t offset, uint64_t end)
{
    int err = offset < end ? heap_file_allocate(stage->table->heap, stage->file, stage->fd,
                                                FALLOC_FL_KEEP_SIZE, offset, end - offset)
                           : 0;
    return err == -EOPNOTSUPP ? 0 : err;
}

int stage_lengthen(struct stage *stage, uint64_t length, bool reserved)
{
    if (length <= stage->length)
        return 0;
    int err = heap_file_resize(stage->table->heap, stage->file, stage->fd, length, reserved);
    if (!err)
        stage->length = length;
    return err;
}

/* The space is taken in the backing file itself, where it will be needed. */
static int reserve(struct stage *stage, uint64_t offset, uint64_t end)
{
    int err = end > stage->committed_size + STAGE_BYTES ? stage_spill(stage) : 0;
    if (!err)
        err = stage_reserve(stage, offset, smaller(end, stage->length));
    if (!err && offset < end)
        err = stage_lengthen(stage, offset, false);
    return err || offset >= end ? err : stage_lengthen(stage, end, true);
}

int stage_write(struct stage *stage, const void *bytes, size_t length, uint64_t offset)
{
    if (!length || stage->failure)
        return stage_check(stage);
    uint64_t size = larger(offset + length, stage->size);
    bool retried = false;
    int err;
    do {
        /* Growth gets its space now, since a commit at close could tell nobody of a full disk. */
        err = offset + length > stage->committed_size ? reserve(stage, offset, offset + length) : 0;
        if (!err)
            err = put(stage, bytes, length, offset);
    } while (objtable_retry(stage->table, err, &retried));
    return note_change(stage, size, err);
}

static int shrink(struct stage *stage, uint64_t size)
{
    uint64_t end = round_up(size, BLOCK_SIZE);
    int err = is_staged(stage, size / BLOCK_SIZE) ? put(stage, NULL, end - size, size) : 0;
    if (!err) {
        cut_pages(stage, end / BLOCK_SIZE);
        stage->changes.kept = smaller(stage->changes.kept, size);
    }
    return note_change(stage, size, err);
}

int stage_resize(struct stage *stage, uint64_t size, bool sparse)
{
    if (stage->failure)
        return stage_check(stage);
    if (size < stage->size)
        return shrink(stage, size);
    int err = sparse ? 0 : reserve(stage, stage->size, size);
    return err ? err : note_change(stage, size, 0);
}

/* A punched range becomes zeros and keeps its space. Nothing is reserved past the size, where no
 * commit would keep it. */
int stage_allocate(struct stage *stage, int mode, uint64_t offset, uint64_t end)
{
    if (stage->failure)
        return stage_check(stage);
    uint64_t old = stage->size;
    uint64_t size = end > old && !(mode & FALLOC_FL_KEEP_SIZE) ? end : old;
    bool erases = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE) && offset < old;
    int err = mode & FALLOC_FL_PUNCH_HOLE ? 0 : reserve(stage, offset, smaller(end, size));
    if (!err && (erases || size != old))
        err = note_change(stage, size,
                          erases ? put(stage, NULL, smaller(end, old) - offset, offset) : 0);
    return err;
}
