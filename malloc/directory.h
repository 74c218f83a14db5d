/* The chosen directory, and nameless files in it. */
#ifndef MALLOC_DIRECTORY_H
#define MALLOC_DIRECTORY_H

#include <stdint.h>

/* Reads the choice from the environment, and checks that files can be made there. */
int directory_choose(void);

const char *directory_path(void);

/* Returns a descriptor of a new file of zeros that has all its disk space, or a negative errno,
 * which is ENOSPC for every kind of limit on space. It sets no message. */
int directory_make_file(uint64_t size);

#endif
