/* The index: an ordered map from keys to offsets, laid out as objtable/format.h describes.
 * The caller holds the table lock. A damaged node on the way gives EUCLEAN. */
#ifndef OBJTABLE_INDEX_H
#define OBJTABLE_INDEX_H

#include "heap/change.h"
#include "objtable/format.h"

/* Gives the lowest items whose keys have `major` and a minor from `first` to `last`, in order.
 * Returns their count, which is 0 only if there are none, and may be less than there are. */
int index_range(struct heap *heap, uint64_t major, uint64_t first, uint64_t last,
                struct index_item items[INDEX_NODE_ITEMS]);

/* Returns 1 and the value, or 0 if the key is absent. */
int index_find(struct heap *heap, struct index_key key, uint64_t *value);

/* Searches the nodes where they lie and checks none, which is several times quicker. Returns what
 * is probably the key's value, or 0. The record there must be seen to have the key, and 0 does not
 * show that the key is absent. */
uint64_t index_guess(struct heap *heap, struct index_key key);

/* After an error from these, abort the change. */

/* Writes an empty root. It frees no node. */
int index_reset(struct change *change);

/* The key must be absent. */
int index_insert(struct change *change, struct index_key key, uint64_t value);

/* The key must be present. Neither needs space. */
int index_replace(struct change *change, struct index_key key, uint64_t value);
int index_remove(struct change *change, struct index_key key);

#endif
