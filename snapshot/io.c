/* Reads and writes that are never left half done. */
#include <poll.h>
#include <unistd.h>

#include "snapshot/internal.h"

/* A pipe may have been handed to us non-blocking. */
static bool can_retry(int fd, short events)
{
    if (errno == EAGAIN)
        return poll(&(struct pollfd){fd, events, 0}, 1, -1) >= 0 || errno == EINTR;
    return errno == EINTR;
}

ssize_t read_all(int fd, void *buffer, size_t length, off_t offset)
{
    size_t done = 0;
    while (done < length) {
        char *rest = (char *)buffer + done;
        ssize_t count = offset < 0 ? read(fd, rest, length - done)
                                   : pread(fd, rest, length - done, offset + (off_t)done);
        if (count == 0)
            break;
        if (count > 0)
            done += (size_t)count;
        else if (!can_retry(fd, POLLIN))
            return -1;
    }
    return (ssize_t)done;
}

int write_all(int fd, const void *bytes, size_t length, off_t offset)
{
    for (size_t done = 0; done < length;) {
        const char *rest = (const char *)bytes + done;
        ssize_t count = offset < 0 ? write(fd, rest, length - done)
                                   : pwrite(fd, rest, length - done, offset + (off_t)done);
        if (count == 0)
            errno = ENOSPC;
        if (count > 0)
            done += (size_t)count;
        else if (!can_retry(fd, POLLOUT))
            return -1;
    }
    return 0;
}
