/* The command line of the commands whose options are plain flags. */
#ifndef CLI_ARGUMENTS_H
#define CLI_ARGUMENTS_H

#include <stdbool.h>

enum {
    FLAG_RECURSIVE = 1 << 0,
    FLAG_ATOMIC = 1 << 1,
    FLAG_NO_REFLINK = 1 << 2,
    FLAG_PROGRESS = 1 << 3,
    FLAG_QUIET = 1 << 4,
    FLAG_SVG = 1 << 5,
    FLAG_COLOR = 1 << 6,
    FLAG_NO_COLOR = 1 << 7,
    FLAG_JSON = 1 << 8,
};

struct syntax {
    const char *synopsis; /* what follows the command's name */
    const char *description;
    unsigned flags; /* those that it takes */
    int fewest, most;
};

struct arguments {
    unsigned flags;
    char **operands; /* ends with NULL */
    int count;
    int status;
};

/* False if the command is over, after help or a complaint, and should return `status`. */
bool arguments_parse(const struct syntax *syntax, int argc, char **argv,
                     struct arguments *arguments);

#endif
