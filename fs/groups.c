/* Makes a batch of one file's update groups durable: first all their data, then their stores.
 *
 * A cached mapping keeps its pages in the kernel. Dropping a page there writes it back if it is
 * dirty, so the ranges are dropped to fetch the data, and the stored words to show the stores.
 * Until the second drop is over a page may come back with the old word, which groups_patch puts
 * right. */
#include <stdlib.h>
#include <string.h>

#include "fs/coherence.h"
#include "fs/counters.h"
#include "fs/keeper.h"
#include "fs/log.h"

/* ---- The kernel's pages */

static int compare_offsets(const void *left, const void *right)
{
    uint64_t first = ((const struct nvh_range *)left)->offset;
    uint64_t second = ((const struct nvh_range *)right)->offset;
    return (first > second) - (first < second);
}

/* Each page is dropped once, for a client that is still storing to it would dirty it again. */
static int drop_ranges(struct server *server, uint64_t id, struct nvh_range *ranges, size_t count)
{
    qsort(ranges, count, sizeof *ranges, compare_offsets);
    int err = 0;
    for (size_t i = 0; !err && i < count;) {
        uint64_t start = ranges[i].offset, end = start;
        for (; i < count && ranges[i].offset <= round_up(end, TWIN_SIZE); i++)
            if (ranges[i].offset + ranges[i].length > end)
                end = ranges[i].offset + ranges[i].length;
        if (end > start)
            err = coherence_drop_pages(server, id, start, end - start);
    }
    return err;
}

enum pages { PAGES_OF_DATA, PAGES_OF_STORES };

/* Short of memory, it drops them all. */
static int drop_pages(struct server *server, uint64_t id, struct update_group *groups,
                      enum pages which)
{
    size_t count = 0;
    for (struct update_group *group = groups; group; group = group->next)
        count += which == PAGES_OF_DATA ? group->count : group->stored;
    if (!count)
        return 0;
    struct nvh_range *ranges = calloc(count, sizeof *ranges);
    if (!ranges)
        return coherence_drop_pages(server, id, 0, OBJECT_MAX_SIZE);

    struct nvh_range *next = ranges;
    for (struct update_group *group = groups; group; group = group->next) {
        if (which == PAGES_OF_DATA)
            next = mempcpy(next, group->ranges, group->count * sizeof *next);
        else if (group->stored)
            *next++ = (struct nvh_range){group->store_offset, sizeof(uint64_t)};
    }
    int err = drop_ranges(server, id, ranges, count);
    free(ranges);
    return err;
}

/* A mapping whose handle was released has been written back. */
static bool may_have_lost_pages(struct server *server, struct node *node)
{
    if (coherence_connected(server))
        return false;
    bool mapped = false;
    pthread_rwlock_rdlock(&node->lock);
    for (const struct handle *handle = node->handles; handle; handle = handle->next)
        mapped |= handle->access == O_RDWR && !handle->tally.released;
    pthread_rwlock_unlock(&node->lock);
    return mapped;
}

static int fetch_data(struct server *server, struct node *node, struct update_group *groups)
{
    int err = drop_pages(server, node->id, groups, PAGES_OF_DATA);
    return !err && may_have_lost_pages(server, node) ? -ENOTCONN : err;
}

char *groups_patch(const struct node *node, const char *bytes, size_t length, uint64_t offset)
{
    char *patched = malloc(length + 1);
    if (!patched)
        return NULL;
    memcpy(patched, bytes, length);
    for (struct update_group *group = node->unseen; group; group = group->next) {
        if (group->stored && group->store_offset >= offset &&
            group->store_offset + sizeof(uint64_t) <= offset + length)
            memcpy(patched + (group->store_offset - offset), &group->store_value, sizeof(uint64_t));
    }
    return patched;
}

/* ---- Stores */

/* A failure is also that of the handle's later groups. */
static void note_result(struct update_group *group, int err)
{
    struct tally *tally = &group->handle->tally;
    if (tally->doom && group->serial >= tally->doomed_from) {
        group->error = tally->doom;
    } else if (err) {
        group->error = tally->doom = err;
        tally->doomed_from = group->serial;
    }
}

static void note_results(struct update_group *groups, int err)
{
    for (struct update_group *group = groups; err && group; group = group->next)
        note_result(group, err);
}

static bool is_due(const struct update_group *group)
{
    return group->has_store && !group->error;
}

/* A file's pages reach the medium in any order, but a line never lags behind part of itself. So a
 * sync comes between stores to different lines. Of a handle's successive stores to one word, only
 * the last is needed. */
static int write_stores(struct server *server, struct node *node, struct update_group *groups)
{
    const struct update_group *unsynced = NULL;
    struct update_group *run = groups;
    for (struct update_group *group = groups; group; group = group->next) {
        const struct update_group *next = group->next;
        note_result(group, 0);
        if (is_due(group) && next && is_due(next) && next->handle == group->handle &&
            next->store_offset == group->store_offset)
            continue;

        int err = 0;
        if (is_due(group)) {
            if (unsynced && unsynced->store_offset / LINE_SIZE != group->store_offset / LINE_SIZE &&
                (err = objtable_sync(server->table, node->id)))
                return err;
            pthread_rwlock_wrlock(&node->lock);
            err = node->writer ? -EOPNOTSUPP /* it has become atomic, and would only stage it */
                               : objtable_write(server->table, node->id, &group->store_value,
                                                sizeof(uint64_t), group->store_offset);
            group->stored = !err;
            pthread_rwlock_unlock(&node->lock);
            unsynced = group;
        }
        for (; run != next; run = run->next)
            note_result(run, err);
    }
    return unsynced ? objtable_sync(server->table, node->id) : 0;
}

/* The log keeps any number of stores in order for a fixed cost, which is that of a few syncs.
 * Returns 1 if it is not worth it, or not to be had. */
static int log_stores(struct server *server, struct node *node, struct update_group *groups)
{
    enum { WORTH_IT = 4 };
    size_t count = 0, moves = 0;
    uint64_t line = UINT64_MAX;
    for (struct update_group *group = groups; group; group = group->next) {
        if (!is_due(group))
            continue;
        count++;
        moves += line != group->store_offset / LINE_SIZE;
        line = group->store_offset / LINE_SIZE;
    }
    struct word_store *stores = moves > WORTH_IT ? calloc(count, sizeof *stores) : NULL;
    if (!stores)
        return 1;

    struct word_store *next = stores;
    for (struct update_group *group = groups; group; group = group->next)
        if (is_due(group))
            *next++ = (struct word_store){group->store_offset, group->store_value};
    pthread_rwlock_wrlock(&node->lock);
    int err = objtable_store_words(server->table, node->id, stores, count);
    for (struct update_group *group = groups; group; group = group->next)
        group->stored = !err && is_due(group);
    pthread_rwlock_unlock(&node->lock);
    free(stores);
    return err == -EOPNOTSUPP ? 1 : err;
}

static void set_unseen(struct node *node, struct update_group *groups)
{
    pthread_rwlock_wrlock(&node->lock);
    node->unseen = groups;
    pthread_rwlock_unlock(&node->lock);
}

/* Fails the groups whose data may have been lost, and those whose word has been cut off. */
static int check_groups(struct server *server, struct node *node, struct update_group *groups)
{
    struct object_info info;
    int err = objtable_stat(server->table, node->id, &info);
    if (err || info.flags & OBJECT_ATOMIC)
        return err ? err : -EOPNOTSUPP;
    for (struct update_group *group = groups; group; group = group->next) {
        if (group->handle->losses_at_open != node->losses)
            note_result(group, -EIO);
        bool cut_off = group->has_store && group->store_offset + sizeof(uint64_t) > info.size;
        note_result(group, cut_off ? -EINVAL : 0);
    }
    return 0;
}

/* The groups hold their handles open, so the node's service cannot change meanwhile. */
void groups_carry_out(struct server *server, struct node *node, struct update_group *groups)
{
    int err = node_may_be_dirty(node) ? fetch_data(server, node, groups) : 0;
    if (!err)
        err = objtable_sync(server->table, node->id);
    if (!err)
        err = check_groups(server, node, groups);
    if (!err) {
        set_unseen(node, groups);
        err = log_stores(server, node, groups);
        if (err > 0)
            err = write_stores(server, node, groups);
        int dropped =
            node_is_direct(node) ? 0 : drop_pages(server, node->id, groups, PAGES_OF_STORES);
        err = err ? err : dropped;
        set_unseen(node, NULL);
    }
    if (err == -EIO || err == -EUCLEAN)
        log_problem("%s", error_message());
    note_results(groups, err);
    keeper_changed(server);
}
