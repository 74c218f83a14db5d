/* The guard: lets the daemon die while it is invalidating the kernel's caches. */
#ifndef FS_GUARD_H
#define FS_GUARD_H

#include "fs/server.h"

/* Call before each invalidation, with no lock held. The first call starts the guard. */
void guard_ensure(const struct server *server);

/* Call when no invalidation can be under way any more. */
void guard_dismiss(void);

#endif
