/* The reads and writes of cached opens, merged with the library's stores where need be. */
#include "fs/coherence.h"

#include <stdlib.h>
#include <string.h>

#include "fs/counters.h"

/* Locks the node for a read or write, and says whether its pages have twins. */
static bool enter(struct node *node)
{
    pthread_rwlock_rdlock(&node->lock);
    if (!(node->shared && node->mappers))
        return false;
    pthread_rwlock_unlock(&node->lock);
    pthread_rwlock_wrlock(&node->lock);
    return true;
}

/* The kernel reads whole pages, and fills what lies past the end of the file with zeros. */
static int remember(struct node *node, char *pages, size_t length, size_t count, uint64_t offset)
{
    size_t padded = smaller(round_up(count, TWIN_SIZE), length);
    memset(pages + count, 0, padded - count);
    return twins_overwrite(&node->twins, pages, padded, offset);
}

ssize_t coherence_read(struct server *server, struct node *node, enum route route, char *buffer,
                       size_t length, uint64_t offset)
{
    bool tracked = enter(node);
    ssize_t count = objtable_read(server->table, node->id, buffer, length, offset);
    if (tracked && route == ROUTE_CACHE && count > 0) {
        int err = remember(node, buffer, length, (size_t)count, offset);
        count = err ? err : count;
    }
    pthread_rwlock_unlock(&node->lock);
    return count;
}

/* A protected byte that was refused must not cost the bytes after it. */
static int defer_refusal(int err, int *refusal)
{
    if (err != -EPERM)
        return err;
    *refusal = err;
    return 0;
}

/* Writes each run of changed bytes by itself. Not even one unchanged byte may be rewritten to join
 * two runs, because the library could be storing to it at this moment. */
static int write_differences(struct server *server, const struct node *node, const char *bytes,
                             const char *twin, size_t length, uint64_t offset, int *refusal)
{
    int err = 0;
    for (size_t start = 0; start < length && !err; start++) {
        if (bytes[start] == twin[start])
            continue;
        size_t end = start + 1;
        while (end < length && bytes[end] != twin[end])
            end++;
        err = objtable_write(server->table, node->id, bytes + start, end - start, offset + start);
        err = defer_refusal(err, refusal);
        start = end;
    }
    return err;
}

/* A page without a twin was cached before the library came, which waits until it is written. */
static int merge(struct server *server, struct node *node, const char *bytes, size_t length,
                 uint64_t offset)
{
    int err = 0, refusal = 0;
    size_t part;
    for (size_t done = 0; done < length && !err; done += part) {
        uint64_t at = offset + done, start = at % TWIN_SIZE;
        part = smaller(length - done, TWIN_SIZE - start);

        char twin[TWIN_SIZE];
        int found = twins_get(&node->twins, at / TWIN_SIZE, twin);
        if (found < 0)
            return found;
        err = found
                  ? write_differences(server, node, bytes + done, twin + start, part, at, &refusal)
                  : objtable_write(server->table, node->id, bytes + done, part, at);
        err = defer_refusal(err, &refusal);
        if (!err)
            err = twins_overwrite(&node->twins, bytes + done, part, at);
    }
    return err ? err : refusal;
}

int coherence_write(struct server *server, struct node *node, enum route route, const char *bytes,
                    size_t length, uint64_t offset)
{
    int err;
    bool tracked = enter(node);
    char *patched = NULL;
    if (node->unseen && route == ROUTE_MAPPING)
        bytes = patched = groups_patch(node, bytes, length, offset);
    if (!bytes) {
        err = -ENOMEM;
    } else if (tracked && route == ROUTE_MAPPING) {
        err = merge(server, node, bytes, length, offset);
    } else {
        err = objtable_write(server->table, node->id, bytes, length, offset);
        if (!err && tracked && route == ROUTE_CACHE)
            err = twins_overwrite(&node->twins, bytes, length, offset);
    }
    pthread_rwlock_unlock(&node->lock);
    free(patched);
    return err;
}

int coherence_zeroed(struct server *server, uint64_t id, uint64_t offset, uint64_t length)
{
    struct node *node = node_find(server, id);
    if (!node)
        return 0;
    int err = enter(node) ? twins_overwrite(&node->twins, NULL, length, offset) : 0;
    pthread_rwlock_unlock(&node->lock);
    node_put(server, node);
    return err;
}
