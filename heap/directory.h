/* The heap directory: recognising a heap, making one, and opening its files. All inside the gate.
 */
#ifndef HEAP_DIRECTORY_H
#define HEAP_DIRECTORY_H

#include "heap/state.h"

/* Reads the superblock and opens the files, first making the heap if the options call for it. */
int directory_load(struct heap *heap);

/* For a forked child: ESTALE if the directory no longer holds the files that it has open. */
int directory_check_same(struct heap *heap);

/* Makes an empty heap, in place of whatever heap is there. It is whole or absent after a crash. */
int directory_create(struct heap *heap);

#endif
