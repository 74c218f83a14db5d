/* The part of spoil.c that is about safe pointers. */
#ifndef TESTS_FSCK_SPOIL_TYPED_H
#define TESTS_FSCK_SPOIL_TYPED_H

#include "cli/fsck/problems.h"

/* Adds the root "list", with items 4, 3, 2 and 1, and gives the heap the problem. */
void spoil_typed(const char *path, enum problem_id problem);

/* Prints each root and the values of its list. */
void print_roots(const char *path);

#endif
