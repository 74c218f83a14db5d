/* Turns the object table's results into FUSE replies. */
#ifndef FS_REPLY_H
#define FS_REPLY_H

#include "fs/server.h"

/* `err` is 0 or a negative errno. The client learns only the number, so damage is logged. */
void reply_status(fuse_req_t request, int err);

/* These reply with `info`, or with `err` if it is not 0. */
void reply_entry(fuse_req_t request, int err, const struct object_info *info);
void reply_attributes(fuse_req_t request, int err, const struct object_info *info);

struct fuse_entry_param entry_of(const struct object_info *info);

#endif
