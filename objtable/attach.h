/* Objects as the library sees them: named by a path, and reached through a pointer.
 *
 * Attaching pins an object, fixes it durably and maps it if it is mappable. On a read-only heap it
 * cannot be fixed, so it is only held in place until it is detached. Attachments are counted.
 * A path has no empty, "." or ".." component, and may start with a slash. */
#ifndef OBJTABLE_ATTACH_H
#define OBJTABLE_ATTACH_H

#include "objtable/objtable.h"

#define OBJECT_PATH_MAX 4095
#define OBJECT_NEW_PARENTS_MAX 24 /* missing directories that one call makes */

int objtable_attach(struct objtable *table, const char *path, void **data, size_t *size);

/* Gives the pointer for an offset in the window, attaching its object unless it is attached. */
int objtable_attach_offset(struct objtable *table, uint64_t offset, void **pointer);

int objtable_detach(struct objtable *table, const void *data);

/* Removes a name durably, with this process's attachments of its object, and tells the mount. */
int objtable_remove_path(struct objtable *table, const char *path);

/* In a forked child, takes the inherited pins. Otherwise it costs next to nothing. */
int objtable_refresh(struct objtable *table);

/* How many backing files this process has mapped, over all tables. */
size_t objtable_mappings(void);

/* ---- Making an object: it and its missing parents appear durably in one change, and it is
 * attached. The process owns them, with the permissions that `mask` leaves. */

/* 0 if the path could be made now. */
int objtable_check_vacant(struct objtable *table, const char *path);

int objtable_make_mappable(struct objtable *table, const char *path, uint64_t size, mode_t mask,
                           void **data);

/* The room for a packed object, known only to this process, as heap_reserve has it. */
int objtable_reserve_packed(struct objtable *table, uint64_t size, void **data);
int objtable_cancel_packed(struct objtable *table, void *data);

/* Makes an object of that room, with zeros or its present contents. If refused it stays reserved.
 */
int objtable_make_packed(struct objtable *table, const char *path, uint64_t size, mode_t mask,
                         bool zero, void *data);

#endif
