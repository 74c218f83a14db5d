/* Objects as the library sees them: named by a path, and reached through a pointer.
 *
 * Attaching pins an object, fixes it durably and maps it if it is mappable. On a read-only heap it
 * cannot be fixed, so it is only held in place until it is detached. Attachments are counted.
 * A path has no empty, "." or ".." component, and may start with a slash. */
#ifndef OBJTABLE_ATTACH_H
#define OBJTABLE_ATTACH_H

#include "heap/change.h"
#include "objtable/objtable.h"

#define OBJECT_PATH_MAX 4095
#define OBJECT_NEW_PARENTS_MAX 24 /* missing directories that one call makes */

int objtable_check_path(const char *path);

int objtable_attach(struct objtable *table, const char *path, void **data, size_t *size);

/* The same for a regular file known by its id. */
int objtable_attach_id(struct objtable *table, uint64_t id, void **data, size_t *size);

/* Gives the pointer for an offset in the window, attaching its object unless it is attached. */
int objtable_attach_offset(struct objtable *table, uint64_t offset, void **pointer);

/* The id and size of the object attached at `data`, or EINVAL. `size` may be NULL. */
int objtable_attachment(struct objtable *table, const void *data, uint64_t *id, uint64_t *size);

int objtable_attach_again(struct objtable *table, const void *data);
int objtable_detach(struct objtable *table, const void *data);

/* Drops all this process's attachments of an object, and frees it if that leaves it unused. */
void objtable_detach_id(struct objtable *table, uint64_t id);

/* Removes a name durably, with this process's attachments of its object, and tells the mount. */
int objtable_remove_path(struct objtable *table, const char *path);

/* From now on, those two leave the attachments. Call it before sharing the table. */
void objtable_keep_attachments(struct objtable *table);
bool objtable_keeps_attachments(const struct objtable *table);

/* In a forked child, takes the inherited pins. Otherwise it costs next to nothing. */
int objtable_refresh(struct objtable *table);

/* How many backing files this process has mapped, over all tables. */
size_t objtable_mappings(void);

/* ---- Making an object: it and its missing parents appear durably in one change, and it is
 * attached. The process owns them, with the permissions that `mask` leaves. With a NULL path it
 * is nameless, and goes with its last pin unless objtable_commit_steps names it. */

/* 0 if the path could be made now. */
int objtable_check_vacant(struct objtable *table, const char *path);

int objtable_make_mappable(struct objtable *table, const char *path, uint64_t size, mode_t mask,
                           void **data);

/* The room for a packed object, known only to this process, as heap_reserve has it. */
int objtable_reserve_packed(struct objtable *table, uint64_t size, void **data);
int objtable_cancel_packed(struct objtable *table, void *data);

/* Makes an object of that room, with zeros or its present contents. After a refusal the room
 * stays reserved. */
int objtable_make_packed(struct objtable *table, const char *path, uint64_t size, mode_t mask,
                         bool zero, void *data);

/* ---- Several names in one change, with a transaction's writes */

/* The regular file at a path: its id, or 0 if the name is absent. EISDIR or EINVAL for another
 * kind of object. */
int objtable_peek(struct objtable *table, const char *path, uint64_t *id);

struct name_step {
    char *path;
    uint64_t before, after; /* the object that has the name, or 0 */
    uint64_t directory;     /* set by a commit that removes the name */
};

/* Makes each path lead to `after`, a nameless attached object, in one durable change to which
 * `fill` adds first. EAGAIN if one does not lead to `before`. */
int objtable_commit_steps(struct objtable *table, struct name_step *steps, size_t count,
                          mode_t mask, int (*fill)(struct change *change, void *argument),
                          void *argument);

/* After that commit: tells the mount of the names that went. Hold no lock. */
void objtable_announce_steps(struct objtable *table, const struct name_step *steps, size_t count);

#endif
