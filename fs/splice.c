/* Large cached reads, answered from the backing file's pages with no copy of ours.
 *
 * libfuse could splice from the file itself, but it turns an error after the first page into a
 * short reply, and the kernel takes that for the end of the file. So the pages are gathered in a
 * pipe first, and unless all are there, the read goes the ordinary way. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "fs/coherence.h"

/* For less, a copy costs less than the further system calls. */
#define SPLICE_MIN (32U << 10)

/* A thread's own. It is empty between requests. */
struct conduit {
    int ends[2];
    size_t capacity;
};

static pthread_key_t conduit_key;
static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static bool has_key;

static void conduit_free(void *argument)
{
    struct conduit *conduit = argument;
    close(conduit->ends[0]);
    close(conduit->ends[1]);
    free(conduit);
}

static void make_key(void)
{
    has_key = pthread_key_create(&conduit_key, conduit_free) == 0;
}

static struct conduit *conduit_make(void)
{
    struct conduit *conduit = calloc(1, sizeof *conduit);
    if (!conduit || pipe2(conduit->ends, O_CLOEXEC | O_NONBLOCK)) {
        free(conduit);
        return NULL;
    }
    if (pthread_setspecific(conduit_key, conduit) == 0)
        return conduit;
    conduit_free(conduit);
    return NULL;
}

/* NULL if there is none to be had that holds so much. */
static struct conduit *conduit_for(size_t length)
{
    if (pthread_once(&key_once, make_key) || !has_key)
        return NULL;
    struct conduit *conduit = pthread_getspecific(conduit_key);
    if (!conduit)
        conduit = conduit_make();
    if (!conduit || conduit->capacity >= length)
        return conduit;
    int capacity = fcntl(conduit->ends[1], F_SETPIPE_SZ, (int)length);
    if (capacity < 0)
        return NULL;
    conduit->capacity = (size_t)capacity;
    return conduit;
}

static void conduit_leave_empty(struct conduit *conduit)
{
    int left;
    if (ioctl(conduit->ends[0], FIONREAD, &left) || left) {
        (void)pthread_setspecific(conduit_key, NULL); /* which needs no memory */
        conduit_free(conduit);
    }
}

struct gathering {
    struct conduit *conduit;
    off_t offset;
    size_t count; /* 0 unless all were gathered */
};

static void gather(int fd, size_t count, void *argument)
{
    struct gathering *gathering = argument;
    for (size_t left = count; left;) {
        ssize_t moved = splice(fd, &gathering->offset, gathering->conduit->ends[1], NULL, left, 0);
        if (moved <= 0)
            return;
        left -= (size_t)moved;
    }
    gathering->count = count;
}

/* The lock is not held for the reply, after which the node may go. If the library comes meanwhile,
 * the invalidation that follows waits for these pages, and drops them. */
bool coherence_splice(fuse_req_t request, struct node *node, size_t length, uint64_t offset)
{
    if (length < SPLICE_MIN)
        return false;
    pthread_rwlock_rdlock(&node->lock);
    bool shared = node->shared;
    pthread_rwlock_unlock(&node->lock);
    struct gathering gathering = {shared ? NULL : conduit_for(length), (off_t)offset, 0};
    if (!gathering.conduit)
        return false;

    (void)objtable_lend_file(server_of(request)->table, node->id, length, offset, gather,
                             &gathering);
    if (gathering.count) {
        struct fuse_bufvec source = FUSE_BUFVEC_INIT(gathering.count);
        source.buf[0].flags = FUSE_BUF_IS_FD | FUSE_BUF_FD_RETRY;
        source.buf[0].fd = gathering.conduit->ends[0];
        fuse_reply_data(request, &source, 0);
    }
    conduit_leave_empty(gathering.conduit);
    return gathering.count;
}
