/* Small things that the daemon and its starter do with descriptors. Each is only system calls, and
 * so safe after a fork. */
#ifndef FS_DESCRIPTORS_H
#define FS_DESCRIPTORS_H

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* Closes every descriptor from `first` up, except `kept`. */
static inline void close_all_but(int first, int kept)
{
    for (int fd = first; fd < kept; fd++)
        close(fd);
    closefrom(kept < first ? first : kept + 1);
}

/* The device of a file, or 0. It sends no request, so a FUSE daemon need not be answering. */
static inline dev_t device_of(int directory, const char *path)
{
    struct statx status;
    if (statx(directory, path, AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status))
        return 0;
    return makedev(status.stx_dev_major, status.stx_dev_minor);
}

#endif
