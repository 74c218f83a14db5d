/* Serves one client with one thread, and several with several.
 *
 * The kernel wakes a sleeping reader for each request, even if a thread that is awake is about to
 * read it. That costs more than most requests do, and libfuse's own loop always has such a reader.
 * Here a spare thread reads only while the mount is crowded. Otherwise nobody reads while a request
 * is handled, and a watcher calls a spare thread if that lasts, so no handler holds up the rest. */
#include "fs/workers.h"

#include <linux/fuse.h>
#include <poll.h>
#include <stdlib.h>

#include "fs/log.h"
#include "heap/clock.h"

/* Each keeps a buffer of a megabyte. */
#define MAX_WORKERS 12

#define WATCH_NS (4 * NS_PER_MS)
#define LINGER_NS 100000
#define DOUBT_MAX 1023U

/* For how many requests the mount stays crowded after a sign of that. */
#define CROWDED_REQUESTS 64

struct worker {
    struct workers *workers;
    pthread_t thread;
    bool reading;
    unsigned doubt, skips; /* belong to linger */
};

struct workers {
    struct fuse_session *session;
    pthread_t owner, watcher;
    int ended_signal;

    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t call, alert;
    struct worker all[MAX_WORKERS];
    unsigned count, resting;
    unsigned called;  /* of the resting */
    unsigned readers; /* with those on their way to read */
    unsigned crowded; /* requests left */
    uint64_t requests;
    uint32_t last_client;
    bool watching, stopping;
    int result;
};

static void *work(void *argument);

static int add_reader(struct workers *workers)
{
    if (workers->resting > workers->called) {
        workers->called++;
        pthread_cond_signal(&workers->call);
    } else if (workers->count < MAX_WORKERS && !workers->stopping) {
        struct worker *worker = &workers->all[workers->count];
        *worker = (struct worker){.workers = workers};
        int err = thread_start(&worker->thread, work, worker);
        if (err)
            return err;
        workers->count++;
    } else {
        return 0;
    }
    workers->readers++;
    return 0;
}

/* If it fails, the watcher tries again. */
static void ensure_reader(struct workers *workers)
{
    if (!workers->readers && add_reader(workers))
        log_problem("%s", error_message());
}

/* Another client is a sign, and so is a sync, which takes long. The requests that the kernel sends
 * on its own account have no client. */
static bool shows_crowd(struct workers *workers, const struct fuse_in_header *header)
{
    uint32_t last = workers->last_client;
    if (header->pid)
        workers->last_client = header->pid;
    return workers->last_client != last || header->opcode == FUSE_FSYNC ||
           header->opcode == FUSE_FSYNCDIR;
}

static void begin_request(struct workers *workers, const struct fuse_in_header *header)
{
    workers->readers--;
    workers->requests++;
    if (shows_crowd(workers, header))
        workers->crowded = CROWDED_REQUESTS;
    if (workers->crowded) {
        workers->crowded--;
        ensure_reader(workers);
    }
    if (!workers->readers && !workers->watching) {
        workers->watching = true;
        pthread_cond_signal(&workers->alert);
    }
}

static void end_request(struct workers *workers)
{
    if (workers->crowded || !workers->readers) {
        workers->readers++;
        return;
    }
    workers->resting++;
    while (!workers->called && !workers->stopping)
        pthread_cond_wait(&workers->call, &workers->mutex);
    workers->called -= workers->called != 0;
    workers->resting--;
}

/* A busy client's next request comes sooner than a thread can go to sleep and be woken, so this
 * looks for it for a moment. That is in vain if the client is slow, or needs this very processor.
 * Each time that it is, about twice as many requests pass before the next try. */
static void linger(struct worker *worker)
{
    if (worker->skips) {
        worker->skips--;
        return;
    }
    struct pollfd device = {.fd = fuse_session_fd(worker->workers->session), .events = POLLIN};
    if (poll(&device, 1, 0))
        return;

    uint64_t end = clock_nanoseconds() + LINGER_NS;
    bool in_time = true;
    for (int found = 0; !found && in_time; in_time = clock_nanoseconds() < end)
        found = poll(&device, 1, 0);
    worker->doubt = in_time ? worker->doubt * 7 / 8 : (worker->doubt * 2 + 1) & DOUBT_MAX;
    worker->skips = in_time ? 0 : worker->doubt / 4;
}

/* A read that an unmount overtakes gives ECONNABORTED too, but the next one does not. */
static int receive(struct fuse_session *session, struct fuse_buf *buffer)
{
    int length = fuse_session_receive_buf(session, buffer);
    return length == -ECONNABORTED ? fuse_session_receive_buf(session, buffer) : length;
}

static void end_serving(struct workers *workers, int result)
{
    if (!workers->stopping)
        pthread_kill(workers->owner, workers->ended_signal);
    workers->stopping = true;
    if (!workers->result)
        workers->result = result;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct workers *workers = worker->workers;
    struct fuse_buf buffer = {0};
    pthread_mutex_lock(&workers->mutex);
    while (!workers->stopping) {
        worker->reading = true;
        bool alone = workers->readers == 1 && !workers->crowded;
        pthread_mutex_unlock(&workers->mutex);
        if (alone)
            linger(worker);
        int length = receive(workers->session, &buffer);
        pthread_mutex_lock(&workers->mutex);
        worker->reading = false;
        if (length > 0) {
            begin_request(workers, buffer.mem); /* it is in memory, as requests are not spliced */
            pthread_mutex_unlock(&workers->mutex);
            fuse_session_process_buf(workers->session, &buffer);
            pthread_mutex_lock(&workers->mutex);
            if (fuse_session_exited(workers->session)) /* as when libfuse refuses the kernel */
                end_serving(workers, 0);
            end_request(workers);
        } else if (length != -EINTR) {
            end_serving(workers, length);
        }
    }
    pthread_mutex_unlock(&workers->mutex);
    free(buffer.mem);
    return NULL;
}

/* Looks every so often while requests come, and sleeps with no timer once they have stopped. */
static void *watch(void *argument)
{
    struct workers *workers = argument;
    pthread_mutex_lock(&workers->mutex);
    while (!workers->stopping) {
        if (!workers->watching) {
            pthread_cond_wait(&workers->alert, &workers->mutex);
            continue;
        }
        uint64_t before = workers->requests;
        pthread_mutex_unlock(&workers->mutex);
        clock_pause(WATCH_NS);
        pthread_mutex_lock(&workers->mutex);
        if (workers->requests == before) {
            ensure_reader(workers);
            workers->watching = !workers->readers && workers->count < MAX_WORKERS;
        }
    }
    pthread_mutex_unlock(&workers->mutex);
    return NULL;
}

static void destroy(struct server *server)
{
    pthread_cond_destroy(&server->workers->call);
    pthread_cond_destroy(&server->workers->alert);
    pthread_mutex_destroy(&server->workers->mutex);
    free(server->workers);
    server->workers = NULL;
}

int workers_start(struct server *server, int ended)
{
    struct workers *workers = calloc(1, sizeof *workers);
    if (!workers)
        return fail_errno("cannot start serving");
    workers->session = server->session;
    workers->owner = pthread_self();
    workers->ended_signal = ended;
    pthread_mutex_init(&workers->mutex, NULL);
    pthread_cond_init(&workers->call, NULL);
    pthread_cond_init(&workers->alert, NULL);
    server->workers = workers;

    int err = thread_start(&workers->watcher, watch, workers);
    if (err) {
        destroy(server);
        return err;
    }
    pthread_mutex_lock(&workers->mutex);
    err = add_reader(workers);
    pthread_mutex_unlock(&workers->mutex);
    if (err)
        workers_stop(server);
    return err;
}

/* A thread can miss any one signal, by taking it just before it reads. */
static void interrupt_reader(struct workers *workers, const struct worker *worker)
{
    while (worker->reading) {
        pthread_kill(worker->thread, SIGNAL_WAKE);
        pthread_mutex_unlock(&workers->mutex);
        clock_pause(WATCH_NS / 10);
        pthread_mutex_lock(&workers->mutex);
    }
}

int workers_stop(struct server *server)
{
    struct workers *workers = server->workers;
    pthread_mutex_lock(&workers->mutex);
    workers->stopping = true;
    pthread_cond_broadcast(&workers->call);
    pthread_cond_signal(&workers->alert);
    for (unsigned i = 0; i < workers->count; i++)
        interrupt_reader(workers, &workers->all[i]);
    pthread_mutex_unlock(&workers->mutex);

    for (unsigned i = 0; i < workers->count; i++)
        pthread_join(workers->all[i].thread, NULL);
    pthread_join(workers->watcher, NULL);
    fuse_session_exit(server->session);
    int result = workers->result;
    destroy(server);
    return result;
}
