/* A hash table of the nodes in use, each of which lives as long as it is referred to. */
#include "fs/nodes.h"

#include <stdlib.h>

#include "fs/keeper.h"
#include "fs/log.h"
#include "heap/clock.h"
#include "objtable/protection.h"

#define BUCKETS 8191U
#define DIRECT_USER_LOOKS 20

struct nodes {
    pthread_mutex_t mutex; /* guards the chains and the counts of references */
    struct node *buckets[BUCKETS];
};

int nodes_create(struct server *server)
{
    server->nodes = calloc(1, sizeof *server->nodes);
    if (!server->nodes)
        return fail_errno("cannot make the table of open files");
    pthread_mutex_init(&server->nodes->mutex, NULL);
    return 0;
}

static struct node *make_node(struct server *server, uint64_t id)
{
    struct node *node = calloc(1, sizeof *node);
    if (!node)
        return NULL;
    node->id = id;
    twins_init(&node->twins, heap_directory(server->heap));

    /* A stream of reads must not keep an open waiting. */
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(&node->lock, &attributes);
    pthread_rwlockattr_destroy(&attributes);
    return node;
}

static void free_node(struct node *node)
{
    /* There are handles only if the daemon is stopping with files open. */
    while (node->handles) {
        struct handle *handle = node->handles;
        node->handles = handle->next;
        free(handle);
    }
    twins_clear(&node->twins);
    pthread_rwlock_destroy(&node->lock);
    free(node);
}

void nodes_destroy(struct server *server)
{
    struct nodes *nodes = server->nodes;
    if (!nodes)
        return;
    for (unsigned i = 0; i < BUCKETS; i++) {
        while (nodes->buckets[i]) {
            struct node *node = nodes->buckets[i];
            nodes->buckets[i] = node->next;
            free_node(node);
        }
    }
    pthread_mutex_destroy(&nodes->mutex);
    free(nodes);
    server->nodes = NULL;
}

static struct node **link_to(struct nodes *nodes, uint64_t id)
{
    struct node **link = &nodes->buckets[id % BUCKETS];
    while (*link && (*link)->id != id)
        link = &(*link)->next;
    return link;
}

static struct node *refer(struct server *server, uint64_t id, bool make)
{
    pthread_mutex_lock(&server->nodes->mutex);
    struct node **link = link_to(server->nodes, id);
    if (!*link && make)
        *link = make_node(server, id);
    struct node *node = *link;
    if (node)
        node->references++;
    pthread_mutex_unlock(&server->nodes->mutex);
    return node;
}

struct node *node_find(struct server *server, uint64_t id)
{
    return refer(server, id, false);
}

struct node *node_get(struct server *server, uint64_t id)
{
    return refer(server, id, true);
}

static void drop(struct server *server, struct node *node, unsigned references)
{
    pthread_mutex_lock(&server->nodes->mutex);
    node->references -= references;
    bool last = node->references == 0;
    if (last)
        *link_to(server->nodes, node->id) = node->next;
    pthread_mutex_unlock(&server->nodes->mutex);
    if (last)
        free_node(node);
}

void node_put(struct server *server, struct node *node)
{
    drop(server, node, 1);
}

bool node_is_direct(struct node *node)
{
    pthread_rwlock_rdlock(&node->lock);
    bool direct = node->backing_id;
    pthread_rwlock_unlock(&node->lock);
    return direct;
}

bool node_may_be_dirty(struct node *node)
{
    pthread_rwlock_rdlock(&node->lock);
    bool may_be_dirty = node->mappers && !node->backing_id;
    pthread_rwlock_unlock(&node->lock);
    return may_be_dirty;
}

/* Takes a reference to the node that `link` leads to, if any. */
static struct node *follow(struct nodes *nodes, struct node *const *link)
{
    pthread_mutex_lock(&nodes->mutex);
    struct node *node = *link;
    if (node)
        node->references++;
    pthread_mutex_unlock(&nodes->mutex);
    return node;
}

void nodes_visit(struct server *server, void (*visit)(struct server *, struct node *, void *),
                 void *argument)
{
    for (unsigned i = 0; i < BUCKETS; i++) {
        struct node *node = follow(server->nodes, &server->nodes->buckets[i]);
        while (node) {
            visit(server, node, argument);
            struct node *next = follow(server->nodes, &node->next);
            node_put(server, node);
            node = next;
        }
    }
}

static void count_if_nameless(struct server *server, struct node *node, void *count)
{
    struct object_info info;
    if (objtable_stat(server->table, node->id, &info) == 0 && info.links == 0)
        ++*(uint64_t *)count;
}

uint64_t nodes_count_nameless(struct server *server)
{
    uint64_t count = 0;
    nodes_visit(server, count_if_nameless, &count);
    return count;
}

void node_pause(struct node *node)
{
    pthread_rwlock_unlock(&node->lock);
    clock_pause(NS_PER_MS / PAUSES_PER_MS);
    pthread_rwlock_wrlock(&node->lock);
}

void node_await_close(struct node *node, unsigned milliseconds)
{
    for (unsigned left = milliseconds * PAUSES_PER_MS; node->handles && left > 0; left--)
        node_pause(node);
}

void node_await_unpin(struct node *node)
{
    while (node->closing && !node->handles)
        node_pause(node);
}

int node_has_direct_users(struct server *server, const struct node *node)
{
    for (unsigned looks = 0; looks < DIRECT_USER_LOOKS; looks++) {
        int bypassers = objtable_bypassers(server->table, node->id);
        if (bypassers < 0)
            return bypassers;
        if (!(bypassers & BYPASS_DIRECT))
            return 0;
        clock_pause(NS_PER_MS);
    }
    return 1;
}

void node_unpin(struct server *server, const struct node *node)
{
    struct object_info info;
    bool nameless = objtable_stat(server->table, node->id, &info) == 0 && info.links == 0;
    if (objtable_unpin(server->table, node->id))
        log_problem("%s", error_message());
    if (nameless && objtable_stat(server->table, node->id, NULL) == -ESTALE)
        keeper_freed(server, info.disk_bytes);
    else if (nameless || heap_pending(server->heap))
        keeper_changed(server);
}

/* If it cannot be held, its users get ESTALE, which is no reason to refuse the removal. */
void node_hold(struct server *server, uint64_t id)
{
    struct node *node = node_get(server, id);
    if (!node)
        return;
    pthread_rwlock_wrlock(&node->lock);
    bool taken = !node->held && objtable_pin(server->table, id, NULL) == 0;
    node->held |= taken;
    pthread_rwlock_unlock(&node->lock);
    if (!taken)
        node_put(server, node);
}

void node_let_go(struct server *server, uint64_t id)
{
    struct node *node = node_find(server, id);
    if (!node)
        return;
    pthread_rwlock_wrlock(&node->lock);
    bool held = node->held;
    node->held = false;
    pthread_rwlock_unlock(&node->lock);
    if (held)
        node_unpin(server, node);
    drop(server, node, held ? 2 : 1);
}
