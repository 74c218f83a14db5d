/* The FUSE daemon, as the command line sees it. */
#ifndef FS_DAEMON_H
#define FS_DAEMON_H

#include "fs/options.h"

/* What the daemon writes to its exit pipe: STOPPING as soon as it has ceased to serve, and later
 * either SYNCED, or FAILED and a sentence. */
enum { DAEMON_STOPPING = 'S', DAEMON_SYNCED = 'Y', DAEMON_FAILED = 'N' };

struct daemon_plan {
    const char *heap, *point; /* absolute, free of links, and neither inside the other */
    struct mount_options options;
    bool use_syslog; /* once ready, instead of stderr */

    /* Called when the mount is in place and the heap open. */
    void (*ready)(void *argument);
    void *argument;
};

/* Mounts the heap, making it if it is absent, and serves it until it is unmounted or SIGTERM,
 * SIGINT or SIGHUP arrives. Then it syncs and closes the heap. It takes over the process's signals
 * and limits, so the caller has no other threads, and exits afterwards. Returns 0 or a negative
 * errno, with a sentence in error_message(). */
int daemon_run(const struct daemon_plan *plan);

#endif
