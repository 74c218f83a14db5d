/* The background writer. Each round takes all the groups that ended during the last one, so the
 * slower the medium is, the more of them share a sync. */
#include <stdio.h>

#include "clc/state.h"
#include "lib/thread.h"

struct cursor {
    const struct group *group;
    size_t next;
};

/* The next item of a type, through a list of groups, or NULL. */
static const struct item *next_item(struct cursor *cursor, enum item_type type)
{
    for (; cursor->group; *cursor = (struct cursor){STAILQ_NEXT(cursor->group, link), 0}) {
        while (cursor->next < cursor->group->count) {
            const struct item *item = &cursor->group->items[cursor->next++];
            if (item->type == type)
                return item;
        }
    }
    return NULL;
}

static int persist_ranges(struct heap *heap, const struct group_list *groups)
{
    struct batch batch;
    batch_begin(&batch, heap);
    struct cursor cursor = {STAILQ_FIRST(groups), 0};
    for (const struct item *item; (item = next_item(&cursor, ITEM_RANGE));)
        batch_add(&batch, &item->span);
    return batch_end(&batch);
}

static bool same_word(const struct item *left, const struct item *right)
{
    return left->span.file == right->span.file && left->span.offset == right->span.offset;
}

/* Records become durable in order, and each whole, so a crash keeps a prefix of the stores. Of
 * successive stores to one word, only the last is needed. */
static int log_stores(struct heap *heap, const struct group_list *groups)
{
    struct change change;
    change_begin(&change, heap);
    const struct item *held = NULL;
    size_t count = 0;
    struct cursor cursor = {STAILQ_FIRST(groups), 0};
    for (const struct item *item; (item = next_item(&cursor, ITEM_STORE));) {
        if (held && !same_word(held, item)) {
            change_store_word(&change, &held->span, held->value);
            if (++count % WORDS_PER_CHANGE == 0) {
                int err = change_commit(&change, COMMIT_DURABLE);
                if (err)
                    return err;
                change_begin(&change, heap);
            }
        }
        held = item;
    }
    if (held)
        change_store_word(&change, &held->span, held->value);

    /* Durable, not deferred: if this process dies, others then finish the commit unasked. */
    return change_commit(&change, COMMIT_DURABLE);
}

static void run_callbacks(struct counters *counters, const struct group_list *groups, bool failed)
{
    struct cursor cursor = {STAILQ_FIRST(groups), 0};
    for (const struct item *item; (item = next_item(&cursor, ITEM_CALL));)
        item->callback(counters->handle, failed ? counters_failure(counters) : 0, item->argument);
}

/* No store is logged until all the data is durable, and none is in place until it is durable
 * itself. It starts and ends with the lock held. */
static void run_round(struct counters *counters)
{
    struct heap *heap = counters->handle->heap;
    struct group_list groups = STAILQ_HEAD_INITIALIZER(groups);
    STAILQ_CONCAT(&groups, &counters->queue);
    uint64_t last = counters->ended;
    counters->round++;
    counters->flush_wanted = false;
    int err = counters->failure;
    pthread_mutex_unlock(&counters->lock);

    if (!err)
        err = persist_ranges(heap, &groups);
    if (!err) {
        counters->persisted = last;
        err = log_stores(heap, &groups);
    }

    pthread_mutex_lock(&counters->lock);
    if (!err) {
        counters->round_flushed = counters->round;
    } else if (!counters->failure) {
        counters->failure = err;
        snprintf(counters->failure_message, sizeof counters->failure_message, "%s",
                 error_message());
    }
    pthread_mutex_unlock(&counters->lock);
    run_callbacks(counters, &groups, err != 0);

    pthread_mutex_lock(&counters->lock);
    for (struct group *group; (group = STAILQ_FIRST(&groups));) {
        STAILQ_REMOVE_HEAD(&groups, link);
        group_drop_items(group);
        if (!err) {
            group->state = GROUP_FREE;
            STAILQ_INSERT_HEAD(&counters->free, group, link);
        }
    }
    counters->finished = last;
    pthread_cond_broadcast(&counters->progress);
}

static void *run_writer(void *argument)
{
    struct counters *counters = argument;
    pthread_mutex_lock(&counters->lock);
    for (;;) {
        if (!STAILQ_EMPTY(&counters->queue) || counters->flush_wanted) {
            run_round(counters);
        } else if (counters->closing) {
            break;
        } else {
            counters->idle = true;
            pthread_cond_wait(&counters->work, &counters->lock);
        }
    }
    pthread_mutex_unlock(&counters->lock);
    return NULL;
}

int writer_start(struct counters *counters)
{
    return thread_start(&counters->writer, run_writer, counters, "the counters' background writer");
}

void writer_wake(struct counters *counters)
{
    if (counters->idle)
        pthread_cond_signal(&counters->work);
    counters->idle = false;
}

bool writer_is_caller(const struct counters *counters)
{
    return pthread_equal(counters->writer, pthread_self());
}
