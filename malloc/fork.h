/* Giving a forked child a heap of its own. */
#ifndef MALLOC_FORK_H
#define MALLOC_FORK_H

/* Must come before anyone else's pthread_atfork. */
int fork_start(void);

#endif
