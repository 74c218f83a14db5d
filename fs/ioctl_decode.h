/* Checks the bytes of an ioctl. It needs no mount and no libfuse, so a fuzzer can call it. */
#ifndef FS_IOCTL_DECODE_H
#define FS_IOCTL_DECODE_H

#include <stddef.h>

#include <nvheap_ioctl.h>

union ioctl_argument {
    struct nvh_ioc_protect protect;
    struct nvh_ioc_protection protection;
    struct nvh_ioc_status status;
    struct nvh_ioc_name name;
    struct nvh_ioc_group group;
    uint64_t counter;
    struct nvh_ioc_commit commit;
};

/* Copies the argument of a command into the member that it uses. Returns 0, -ENOTTY for an unknown
 * command, -EPROTONOSUPPORT for an unknown version, -ENAMETOOLONG, or -EINVAL. */
int ioctl_decode(unsigned command, const void *bytes, size_t length,
                 union ioctl_argument *argument);

#endif
