/* Housekeeping: makes deferred changes durable a little later, and gives freed space back. */
#ifndef FS_KEEPER_H
#define FS_KEEPER_H

#include "fs/server.h"

int keeper_start(struct server *server);
void keeper_stop(struct server *server);

/* Call after anything that may have committed a change or dropped a pin. */
void keeper_changed(struct server *server);

/* The same, for a change that freed this much. If much has been freed, it flushes now. */
void keeper_freed(struct server *server, uint64_t bytes);

/* Frees the removed objects whose last users have died. */
void keeper_sweep(struct server *server);

/* Gives back all the space that can be had now. */
void keeper_reclaim(struct server *server);

/* Evaluates a call that changes the heap into `err`. On a full disk it reclaims what removals have
 * freed, and evaluates it once more. */
#define CHANGE(server, err, call)                                                                  \
    do {                                                                                           \
        (err) = (call);                                                                            \
        if ((err) == -ENOSPC || (err) == -EDQUOT) {                                                \
            keeper_reclaim(server);                                                                \
            (err) = (call);                                                                        \
        }                                                                                          \
        keeper_changed(server);                                                                    \
    } while (0)

#endif
