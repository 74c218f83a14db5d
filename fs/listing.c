/* Requests on open directories. The table's cookies serve as offsets, so a listing has no state.
 * OPENDIR is left to libfuse, which grants it. If it were declined, the kernel would cache
 * listings, and miss the library's new names. */
#include <stdlib.h>

#include "fs/reply.h"

enum { COOKIE_DOT = 1, COOKIE_DOT_DOT = 2, LISTING_FULL = 1 };

struct listing {
    fuse_req_t request;
    bool with_attributes;
    char *buffer;
    size_t size, used;
};

static int add_entry(const struct directory_entry *entry, void *argument)
{
    struct listing *listing = argument;
    /* With a node id of 0, the kernel takes only the name, the number and the type. */
    struct fuse_entry_param found = {.attr = {.st_ino = entry->id, .st_mode = entry->type}};
    if (entry->info)
        found = entry_of(entry->info);

    char *end = listing->buffer + listing->used;
    size_t room = listing->size - listing->used;
    off_t next = (off_t)entry->cookie;
    size_t needed =
        listing->with_attributes
            ? fuse_add_direntry_plus(listing->request, end, room, entry->name, &found, next)
            : fuse_add_direntry(listing->request, end, room, entry->name, &found.attr, next);
    if (needed > room)
        return LISTING_FULL;
    listing->used += needed;
    return 0;
}

static int add_dots(struct listing *listing, uint64_t id, uint64_t cookie)
{
    struct object_info info;
    int err = objtable_stat(server_of(listing->request)->table, id, &info);
    if (err)
        return err;
    struct directory_entry dot = {.name = ".", .id = id, .type = S_IFDIR, .cookie = COOKIE_DOT};
    struct directory_entry dot_dot = {.name = "..",
                                      .id = info.parent ? info.parent : id,
                                      .type = S_IFDIR,
                                      .cookie = COOKIE_DOT_DOT};
    if (cookie < COOKIE_DOT && add_entry(&dot, listing))
        return LISTING_FULL;
    return add_entry(&dot_dot, listing);
}

static void list(fuse_req_t request, uint64_t id, size_t size, uint64_t cookie,
                 bool with_attributes)
{
    struct listing listing = {.request = request,
                              .with_attributes = with_attributes,
                              .buffer = malloc(size + 1),
                              .size = size};
    int result = listing.buffer ? 0 : -ENOMEM;
    if (!result && cookie < COOKIE_DOT_DOT)
        result = add_dots(&listing, id, cookie);
    if (!result)
        result = objtable_list(server_of(request)->table, id, cookie > COOKIE_DOT_DOT ? cookie : 0,
                               with_attributes, add_entry, &listing);

    /* What came before a failure is delivered, and the next request meets the failure again. */
    if (result < 0 && listing.used == 0)
        reply_status(request, result == -ESTALE ? -ENOENT : result);
    else
        fuse_reply_buf(request, listing.buffer, listing.used);
    free(listing.buffer);
}

static void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                       struct fuse_file_info *file)
{
    (void)file;
    list(request, id, size, (uint64_t)offset, false);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                           struct fuse_file_info *file)
{
    (void)file;
    list(request, id, size, (uint64_t)offset, true);
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t id, int data_only,
                        struct fuse_file_info *file)
{
    (void)data_only;
    (void)file;
    struct server *server = server_of(request);
    reply_status(request, heap_writable(server->heap) ? objtable_sync(server->table, id) : 0);
}

void listing_register(struct fuse_lowlevel_ops *operations)
{
    operations->readdir = on_readdir;
    operations->readdirplus = on_readdirplus;
    operations->fsyncdir = on_fsyncdir;
}
