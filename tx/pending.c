/* Lines that relaxed commits wrote. They may not go in place before the log is synced, so until
 * then later transactions find them in a shared ring, by the tag of their stripe. */
#include "tx/internal.h"

/* A commit that writes more than this waits for its sync. */
#define MOST_LINES 256

bool pending_read(const struct transaction *tx, uint64_t stripe, struct line *line)
{
    if (!stripe_tag(stripe))
        return false;
    const struct pending_line *pending = &tx->board->pending[stripe_tag(stripe)];
    uint64_t edits = pending->edits;
    uint64_t position;
    racing_copy(&position, &pending->position, sizeof position);
    if (heap_applied(tx->heap, position))
        return false;
    racing_copy(line, &pending->line, sizeof *line);

    /* An entry is replaced only once it is in place. */
    return edits % 2 == 0 && pending->edits == edits;
}

/* A stripe has room for one pending line. The written lines lead tx->locked, in their order, unless
 * two of them share a stripe. */
bool pending_fits(const struct transaction *tx)
{
    size_t count = tx->writes.lines.count;
    if (count > MOST_LINES || count > tx->locked.count)
        return false;
    for (size_t i = 0; i < count; i++) {
        uint64_t number = line_number(&tx->writes.lines.items[i]);
        struct line old;
        const struct locked_stripe *locked = &tx->locked.items[i];
        if (locked->index != stripe_index(number))
            return false;

        /* An old tag may lead to an entry that has since gone to another stripe. */
        if (pending_read(tx, locked->before, &old) && line_number(&old) != number &&
            stripe_index(line_number(&old)) == locked->index)
            return false;
    }
    return true;
}

/* Returns the tag of the entry that now has the line, or an error. */
static int publish_line(struct transaction *tx, const struct line *new, uint64_t stripe,
                        uint64_t position)
{
    struct board *board = tx->board;
    uint32_t tag = board->next_pending % (PENDING_LINES - 1) + 1;
    struct pending_line *entry = &board->pending[tag];
    int err = heap_applied(tx->heap, entry->position) ? 0 : heap_flush(tx->heap);
    if (err)
        return err;

    struct line line;
    if (!pending_read(tx, stripe, &line) || line_number(&line) != line_number(new))
        line = (struct line){0};
    line_patch(new, line.bytes, 0, LINE_SIZE);
    line.number = new->number;
    line.mask |= new->mask;

    board->next_pending = tag;
    entry->edits |= 1;
    entry->position = position;
    entry->line = line;
    entry->edits++;
    return (int)tag;
}

int pending_publish(struct transaction *tx, uint64_t position)
{
    struct board *board = tx->board;
    if (heap_applied(tx->heap, position))
        return 0;
    int result = lock_take(&board->pending_lock);
    if (result < 0)
        return result;

    if (position > board->relaxed_until)
        board->relaxed_until = position;
    for (size_t i = 0; result >= 0 && i < tx->writes.lines.count; i++) {
        struct locked_stripe *locked = &tx->locked.items[i];
        result = publish_line(tx, &tx->writes.lines.items[i], locked->before, position);
        locked->pending = result < 0 ? 0 : (uint32_t)result;
    }
    pthread_mutex_unlock(&board->pending_lock);
    return result < 0 ? result : 0;
}
