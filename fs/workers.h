/* The threads that read requests from the kernel and handle them. */
#ifndef FS_WORKERS_H
#define FS_WORKERS_H

#include <signal.h>

#include "fs/server.h"

/* It ends a wait for a request, so it needs a handler that restarts no call. */
#define SIGNAL_WAKE SIGUSR1

/* Starts serving. Once the connection has ended, the calling thread is sent the signal `ended`. */
int workers_start(struct server *server, int ended);

/* Lets the requests in hand finish, and ends the threads. Returns 0, or the negative errno with
 * which reading failed: ECONNABORTED if the kernel says that the connection was aborted. */
int workers_stop(struct server *server);

#endif
