/* Builds replies, and decides for how long the kernel may keep them. A name that is absent is never
 * cached, since the library makes names without telling the mount. */
#include "fs/reply.h"

#include "fs/log.h"

#define CACHE_SECONDS 1.0

void reply_status(fuse_req_t request, int err)
{
    if (err == -EUCLEAN || err == -EIO || err == -EMFILE || err == -ENFILE)
        log_problem("%s", error_message());
    fuse_reply_err(request, -err);
}

struct fuse_entry_param entry_of(const struct object_info *info)
{
    return (struct fuse_entry_param){
        .ino = info->id,
        .attr = {.st_ino = info->id,
                 .st_mode = info->mode,
                 .st_nlink = info->links,
                 .st_uid = info->uid,
                 .st_gid = info->gid,
                 .st_rdev = info->device,
                 .st_size = (off_t)info->size,
                 .st_blksize = BLOCK_SIZE,
                 .st_blocks = (blkcnt_t)(round_up(info->disk_bytes, 512) / 512),
                 .st_atim = info->atime,
                 .st_mtim = info->mtime,
                 .st_ctim = info->ctime},
        .attr_timeout = info->flags & (OBJECT_DIRECT | OBJECT_FIXED) ? 0 : CACHE_SECONDS,
        .entry_timeout = CACHE_SECONDS,
    };
}

void reply_entry(fuse_req_t request, int err, const struct object_info *info)
{
    if (err) {
        reply_status(request, err);
        return;
    }
    struct fuse_entry_param entry = entry_of(info);
    fuse_reply_entry(request, &entry);
}

void reply_attributes(fuse_req_t request, int err, const struct object_info *info)
{
    if (err) {
        reply_status(request, err);
        return;
    }
    struct fuse_entry_param entry = entry_of(info);
    fuse_reply_attr(request, &entry.attr, entry.attr_timeout);
}
