/* Keeps job control away from a process that takes a heap's locks.
 *
 * A process that is stopped while it holds one stops the heap's other users. So the work is done by
 * a child in a session of its own, which the command's process escorts. The child checks in at
 * places where it holds no lock. It waits there while its escort is stopped, and learns there that
 * its escort has died, in time to clear up. */
#ifndef CLI_ESCORT_H
#define CLI_ESCORT_H

#include <stdbool.h>

struct escort {
    int status;  /* for the command to exit with */
    bool killed; /* the child died of a signal */
};

/* Returns true in the child, whose exit status is the command's. Returns false in the escort, once
 * the child has ended. */
bool escort_begin(struct escort *escort);

/* In the child. ECANCELED if the escort has died. */
int escort_check_in(void);

#endif
