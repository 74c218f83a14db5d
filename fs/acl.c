/* Takes an ACL of just owner, group and others as a change of mode, as local file systems do.
 * cp -a sets each file's mode that way, and if it is refused spends another request on chmod. */
#include "fs/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <string.h>
#include <sys/stat.h>

#include "fs/keeper.h"

#define CLASSES 3

/* Returns the permission bits, or -1 if the ACL is not of that kind. */
static int permissions_of(const char *value, size_t size)
{
    static const uint16_t tags[CLASSES] = {ACL_USER_OBJ, ACL_GROUP_OBJ, ACL_OTHER};
    struct {
        struct posix_acl_xattr_header header;
        struct posix_acl_xattr_entry entries[CLASSES];
    } acl;
    if (size != sizeof acl)
        return -1;
    memcpy(&acl, value, sizeof acl);
    if (le32toh(acl.header.a_version) != POSIX_ACL_XATTR_VERSION)
        return -1;

    int permissions = 0;
    for (unsigned i = 0; i < CLASSES; i++) {
        uint16_t granted = le16toh(acl.entries[i].e_perm);
        if (le16toh(acl.entries[i].e_tag) != tags[i] || granted > S_IRWXO)
            return -1;
        permissions = permissions << 3 | granted;
    }
    return permissions;
}

/* What would need more is left to chmod: older kernels do not check who sets an ACL, none says
 * whether the set-group-id bit may stay, and a directory's has a default ACL to go with it. */
int acl_set(fuse_req_t request, uint64_t id, const char *value, size_t size)
{
    struct server *server = server_of(request);
    struct object_info info;
    int permissions = permissions_of(value, size);
    int err = permissions < 0 ? -EOPNOTSUPP : objtable_stat(server->table, id, &info);
    if (err)
        return err;
    if (!S_ISREG(info.mode) || info.mode & S_ISGID || info.uid != fuse_req_ctx(request)->uid)
        return -EOPNOTSUPP;

    uint32_t old_mode = info.mode;
    info.mode = (old_mode & ~(uint32_t)ACCESSPERMS) | (uint32_t)permissions;
    CHANGE(server, err, objtable_set_attributes(server->table, id, SET_MODE, &info, NULL));
    if (!err && info.mode != old_mode)
        fuse_lowlevel_notify_inval_inode(server->session, id, -1, 0); /* never waits */
    return err;
}
