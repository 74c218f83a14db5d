/* Asks the kernel for passthrough. libfuse 3.17 has an API for it. With an older one, the two
 * replies concerned are amended on their way to the device. */
#include "fs/direct.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define UNTRIED (-1)

/* The device's ioctls, which are newer than some systems' <linux/fuse.h>. libfuse's wrappers
 * need a request, and there is none left once a reply has failed. */
struct backing_map {
    int32_t fd;
    uint32_t flags;
    uint64_t padding;
};
#define BACKING_OPEN _IOW(229, 1, struct backing_map)
#define BACKING_CLOSE _IOW(229, 2, uint32_t)

static atomic_bool clears_set_id;

#ifdef FUSE_CAP_PASSTHROUGH

static int install(struct server *server)
{
    (void)server;
    return 0;
}

static bool ask_for_passthrough(struct fuse_conn_info *connection, bool wanted)
{
    clears_set_id = fuse_set_feature_flag(connection, FUSE_CAP_HANDLE_KILLPRIV_V2);
    connection->max_backing_stack_depth = FUSE_BACKING_STACKED_UNDER;
    return wanted && fuse_set_feature_flag(connection, FUSE_CAP_PASSTHROUGH);
}

static void attach(struct fuse_file_info *file, int backing_id)
{
    file->backing_id = backing_id;
}

#else

/* Positions in 32-bit words: of an INIT request with its header, of the body of its reply, and
 * from the end of a reply to OPEN or CREATE. */
enum { IN_OPCODE = 1, IN_FLAGS = 13, IN_FLAGS2 = 14, IN_WORDS = 15 };
enum { OUT_FLAGS = 3, OUT_FLAGS2 = 8, OUT_STACK_DEPTH = 9, OUT_WORDS = 10 };
enum { OPEN_FLAGS = -2, OPEN_BACKING_ID = -1 };

enum { OPCODE_INIT = 26, OPEN_PASSTHROUGH = 1 << 7 };
enum { FLAG_ABORT_ERROR = 1 << 21 }; /* reading an aborted connection gives ECONNABORTED */
enum { FLAG_KILLPRIV_V2 = 1 << 28, FLAG_EXTENDED = 1 << 30, FLAG2_PASSTHROUGH = 1 << 5 };

/* One thread reads a request, handles it and writes its reply. */
static _Thread_local struct {
    uint32_t flags, flags2;
    bool answers_init;
    int backing_id;
} current;

static ssize_t read_request(int fd, void *buffer, size_t size, void *server)
{
    (void)server;
    ssize_t length = read(fd, buffer, size);
    const uint32_t *words = buffer;
    if (length >= IN_WORDS * 4 && words[IN_OPCODE] == OPCODE_INIT) {
        current.flags = words[IN_FLAGS] & (FLAG_ABORT_ERROR | FLAG_KILLPRIV_V2 | FLAG_EXTENDED);
        current.flags2 = current.flags & FLAG_EXTENDED ? words[IN_FLAGS2] & FLAG2_PASSTHROUGH : 0;
    }
    return length;
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *server)
{
    (void)server;
    if (current.answers_init && count == 2 && parts[1].iov_len / 4 >= OUT_WORDS) {
        uint32_t *words = parts[1].iov_base;
        words[OUT_FLAGS] |= current.flags;
        words[OUT_FLAGS2] |= current.flags2;
        words[OUT_STACK_DEPTH] = current.flags2 ? 1 : 0;
    }
    if (current.backing_id && count == 2) {
        uint32_t *end = (uint32_t *)parts[1].iov_base + parts[1].iov_len / 4;
        end[OPEN_FLAGS] |= OPEN_PASSTHROUGH;
        end[OPEN_BACKING_ID] = (uint32_t)current.backing_id;
    }
    current.answers_init = false;
    current.backing_id = 0;
    return writev(fd, parts, count);
}

static ssize_t splice_reply(int from, off_t *from_offset, int to, off_t *to_offset, size_t length,
                            unsigned flags, void *server)
{
    (void)server;
    return splice(from, from_offset, to, to_offset, length, flags);
}

static int install(struct server *server)
{
    static const struct fuse_custom_io io = {
        .read = read_request, .writev = write_reply, .splice_send = splice_reply};
    int err = fuse_session_custom_io(server->session, &io, fuse_session_fd(server->session));
    return err ? fail(-err, "cannot set up the FUSE device: %s", strerror(-err)) : 0;
}

static bool ask_for_passthrough(struct fuse_conn_info *connection, bool wanted)
{
    (void)connection;
    clears_set_id = current.flags & FLAG_KILLPRIV_V2;
    current.answers_init = true;
    if (!wanted)
        current.flags2 = 0;
    return current.flags2;
}

static void attach(struct fuse_file_info *file, int backing_id)
{
    (void)file;
    current.backing_id = backing_id;
}

#endif

int direct_prepare(struct server *server)
{
    struct heap_usage usage;
    int err = heap_usage(server->heap, &usage);
    if (err)
        return err;
    if (server->options & OPTION_NO_DIRECT)
        server->direct = NVH_DIRECT_DISABLED;
    else if (usage.replayed && !heap_writable(server->heap))
        server->direct = NVH_DIRECT_UNRECOVERED; /* the backing files lack what is in the log */
    else
        server->direct = UNTRIED;
    return install(server);
}

void direct_negotiate(struct server *server, struct fuse_conn_info *connection)
{
    bool wanted = server->direct == UNTRIED;
    if (!ask_for_passthrough(connection, wanted) && wanted)
        server->direct = NVH_DIRECT_NO_KERNEL;
}

int direct_register(struct server *server, int fd)
{
    struct backing_map map = {.fd = fd};
    int backing_id = ioctl(fuse_session_fd(server->session), BACKING_OPEN, &map);
    return backing_id > 0 ? backing_id : 0;
}

void direct_unregister(struct server *server, int backing_id)
{
    /* It fails only if the connection has gone, and the id with it. */
    (void)ioctl(fuse_session_fd(server->session), BACKING_CLOSE, &backing_id);
}

/* The kernel offers passthrough to anyone, and refuses only when it is given a file. */
enum nvh_direct direct_state(struct server *server)
{
    if (server->direct != UNTRIED)
        return server->direct;

    int fd = openat(heap_directory(server->heap), CHUNKS_FILE, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return NVH_DIRECT_REFUSED;
    int backing_id = direct_register(server, fd);
    enum nvh_direct state = backing_id       ? NVH_DIRECT_ON
                            : errno == EPERM ? NVH_DIRECT_NO_PRIVILEGE
                            : errno == ELOOP ? NVH_DIRECT_STACKED
                                             : NVH_DIRECT_REFUSED;
    if (backing_id)
        direct_unregister(server, backing_id);
    close(fd);
    server->direct = state;
    return state;
}

int direct_reply(fuse_req_t request, const struct fuse_entry_param *entry,
                 struct fuse_file_info *file, int backing_id)
{
    attach(file, backing_id);
    return entry ? fuse_reply_create(request, entry, file) : fuse_reply_open(request, file);
}

bool direct_daemon_clears_set_id(void)
{
    return clears_set_id;
}
