/* The one kind of POSIX ACL that the mount takes: one that says no more than a mode does. */
#ifndef FS_ACL_H
#define FS_ACL_H

#include "fs/server.h"

#define ACL_ATTRIBUTE "system.posix_acl_access"

/* Sets the mode that the ACL stands for, or gives EOPNOTSUPP. */
int acl_set(fuse_req_t request, uint64_t id, const char *value, size_t size);

#endif
