/* What the files of tx/safe/ share. docs/safe-pointers.md says how the parts fit. */
#ifndef TX_SAFE_INTERNAL_H
#define TX_SAFE_INTERNAL_H

#include <stdatomic.h>

#include "tx/safe/format.h"
#include "tx/tx.h"

/* A copy of a type's record. Types never change or go, so it is good for the life of the handle. */
struct known_type {
    struct known_type *next;
    const struct type_record *record;
    uint32_t hash;
    bool has_strong;
    atomic_bool registered;
};

/* A handle's state. */
struct safe {
    _Atomic(struct known_type *) types[TYPE_LISTS];
    void *holds; /* a tree, under the table lock */
    atomic_bool collected;
    _Alignas(LINE_SIZE) _Atomic uint64_t serial; /* counts up from a random start */
};

/* One call's view of its transaction. */
struct access {
    nvh_tx *tx;
    nvh_heap *handle;
    struct safe *safe;
    uint64_t seed;
};

/* ---- state.c */

int safe_of(nvh_heap *handle, struct safe **safe);
int access_begin(nvh_tx *tx, struct access *access);

/* Begins a public call, none of whose arguments may be `missing`. */
static inline int access_call(nvh_tx *tx, const char *call, bool missing, struct access *access)
{
    return missing ? null_argument(call) : access_begin(tx, access);
}

/* Ends one: an error sticks. */
static inline int access_end(nvh_tx *tx, int err)
{
    return err ? tx_fail(tx, err) : 0;
}

/* Begins a public call that runs transactions of its own. */
int outside_transaction(nvh_heap *handle, const char *call, struct safe **safe);

int check_name(const char *name, const char *what);

/* ---- typed.c */

/* What typed_read and typed_probe give where there is no typed block. */
#define TYPED_ABSENT 1

int typed_read(struct access *access, uint64_t offset, struct typed *typed);

/* The same for a place that may well have been freed. */
int typed_probe(struct access *access, uint64_t offset, struct typed *typed);

/* The object that a strong pointer leads to, or EUCLEAN; and that at a program's address. */
int typed_follow(struct access *access, uint64_t pointer, struct typed *typed);
int typed_at_address(struct access *access, const void *address, struct typed *typed);

int typed_write(struct access *access, const struct typed *typed);

/* Allocates a zeroed block for `typed`, and sets its offset. The prefix is yet to be written. */
int typed_allocate(struct access *access, struct typed *typed);
int typed_free(struct access *access, const struct typed *typed);

static inline int damage_at(const struct access *access, uint64_t offset)
{
    error_set("the typed object at offset %#zx, or a pointer to it, is damaged; run "
              "nvheap-fsck on %s",
              (size_t)offset, heap_path(access->handle->heap));
    return -EUCLEAN;
}

/* A record's bytes, checked. `record` has room for them. */
int record_read(struct access *access, const struct typed *typed, void *record);
int record_write(struct access *access, const struct typed *typed, void *record);

/* Stands before the first block of a list. */
static inline struct typed list_start(enum typed_state state, uint32_t hash)
{
    return (struct typed){.offset = list_head(state, hash), .state = state};
}

/* Moves to the next block. TYPED_ABSENT at the end. */
int list_advance(struct access *access, struct typed *typed);

/* Puts a block on the list for its state and `hash`, and writes its prefix. */
int list_push(struct access *access, struct typed *typed, uint32_t hash);

/* Takes it off its list, and leaves its own prefix to the caller. */
int list_remove(struct access *access, const struct typed *typed);

/* ---- types.c */

int type_of(struct access *access, const struct typed *typed, const struct known_type **type);
int type_registered(struct access *access, const struct nvh_type *type,
                    const struct known_type **known);

/* EPROTOTYPE unless the object is of the type with that hash, or that is 0. */
int type_require(struct access *access, const struct typed *typed, uint32_t wanted);

/* The first pointer that ends after byte `offset` of an element, or NULL. */
const struct type_pointer *type_pointer_from(const struct type_record *type, uint64_t offset);

void types_forget(struct safe *safe);

/* ---- destroy.c */

/* Moves a strong pointer's reference. `old` is its value, and `target` may be NULL. */
int reference_move(struct access *access, uint64_t old, struct typed *target);

/* Has a live object destroyed at the commit, unless it has a reference or a hold by then. */
int destroy_if_unused(struct access *access, uint64_t offset);

/* Outside a transaction: destroys the block at `offset` if it waits for holds that have ended. */
int destroy_if_released(nvh_heap *handle, uint64_t offset);

/* Outside a transaction: does so for every waiting block, and finishes every dying one. */
int destroy_all_due(nvh_heap *handle);

/* ---- holds.c */

/* Returns whether a process holds the object, or an error. The dead count unless `reap`. */
int is_held(nvh_heap *handle, uint64_t offset, bool reap);

/* Ends all holds. Those that were `inherited` are only forgotten. */
int holds_end(nvh_heap *handle, struct safe *safe, bool inherited);

#endif
