/* The library's threads that call back into the program. */
#ifndef LIB_THREAD_H
#define LIB_THREAD_H

#include <pthread.h>

/* Starts a thread that takes none of the program's signals, but those of its own faults. `title`
 * names it if that fails. */
int thread_start(pthread_t *thread, void *(*run)(void *argument), void *argument,
                 const char *title);

#endif
