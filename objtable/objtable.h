/* The object table: files, directories and links, with their names and attributes.
 *
 * Calls return 0 or a negative errno, with a sentence in error_message(). Any thread may make them.
 * Each takes the table lock itself and is atomic. Unless it says otherwise, a call that alters the
 * table commits deferred: the change outlives the process at once, and a power cut after the next
 * heap_flush. Permissions are the caller's to enforce.
 *
 * An object is known by its id, which is never used twice. One that is gone gives ESTALE. */
#ifndef OBJTABLE_OBJTABLE_H
#define OBJTABLE_OBJTABLE_H

#include <sys/types.h>
#include <time.h>

#include "heap/heap.h"

#define OBJECT_ROOT UINT64_C(1)
#define OBJECT_NAME_MAX 255
#define OBJECT_MAX_SIZE (UINT64_C(1) << 40)

/* The largest file that writing or resizing leaves packed. */
#define OBJECT_PACKED_MAX (UINT64_C(64) << 10)

enum {
    /* Its data is a backing file. Otherwise it is packed. */
    OBJECT_MAPPABLE = 1 << 0,
    /* It may be pointed to, so it never moves, and resizing it is EBUSY. */
    OBJECT_FIXED = 1 << 1,
    /* Its backing file may be changing out of our sight, so that file's size and modification time
     * are the truth. */
    OBJECT_LIVE = 1 << 2,
    /* It has been opened direct, and such a mapping may still exist. */
    OBJECT_DIRECT = 1 << 3,
    /* Its data has a recorded checksum, and changing it is EPERM. */
    OBJECT_SEALED = 1 << 4,
    /* It is mappable, never fixed, and changes only by the commits of atomic.h. */
    OBJECT_ATOMIC = 1 << 5,
};

struct object_info {
    uint64_t id;
    uint64_t parent; /* of a directory */
    uint32_t mode, uid, gid, links, device;
    uint32_t flags;
    uint64_t size; /* of a directory, the number of its names */
    uint64_t disk_bytes;
    struct timespec atime, mtime, ctime;
    uint64_t entry_offset;  /* in the chunk file */
    uint64_t header_offset; /* in the chunk file */
    uint64_t file;          /* its backing file, or 0 */
    /* The heap offset of its data: in the chunk file if packed, in the window if mappable and
     * fixed, else 0. */
    uint64_t address;
    uint64_t fixed_size;    /* what pointers may reach; a direct write can take `size` past it */
    uint64_t data_checksum; /* if sealed */
};

struct objtable;

/* Makes the root of a new heap, and clears away what dead processes left. The heap stays the
 * caller's, to close after the table. */
int objtable_open(struct heap *heap, struct objtable **table);

/* Drops this process's pins. Frees the handle whatever it returns. */
int objtable_close(struct objtable *table);

struct objtable_usage {
    uint64_t objects;
    uint64_t nameless; /* removed, and still pinned */
};

int objtable_usage(struct objtable *table, struct objtable_usage *usage);

/* The space that nameless objects take. It leaves out any that damage hides. */
int objtable_nameless_bytes(struct objtable *table, uint64_t *bytes);

/* Reaps the dead, and frees the nameless objects that nobody pins any more. */
int objtable_sweep(struct objtable *table);

/* For `do ... while`: after a first ENOSPC it frees what waits to be freed, after a first EBUSY it
 * ends the pins of the dead, and it then returns true. */
bool objtable_retry(struct objtable *table, int err, bool *retried);

/* ---- Names. Where `info` is an output, it may be NULL. */

int objtable_stat(struct objtable *table, uint64_t id, struct object_info *info);
int objtable_lookup(struct objtable *table, uint64_t directory, const char *name,
                    struct object_info *info);

/* Looks up a path from the root. It follows no symbolic link. "" and "/" are the root. */
int objtable_resolve(struct objtable *table, const char *path, struct object_info *info);

struct object_spec {
    uint32_t mode;     /* with the file type */
    uint32_t uid, gid; /* a set-group-id directory overrides the group, as POSIX has it */
    uint32_t device;
    const char *target; /* of a symbolic link */
    bool mappable;      /* a regular file gets a backing file at once */
    bool pin;
};

/* Makes an empty object. With a NULL name it is nameless and must be pinned, and `directory` may
 * be 0. */
int objtable_create(struct objtable *table, uint64_t directory, const char *name,
                    const struct object_spec *spec, struct object_info *info);

int objtable_link(struct objtable *table, uint64_t id, uint64_t directory, const char *name,
                  struct object_info *info);

/* rmdir(2) if `is_directory`, else unlink(2). It needs no space. `info` is the object as it was. */
int objtable_unlink(struct objtable *table, uint64_t directory, const char *name, bool is_directory,
                    struct object_info *info);

/* renameat2(2), with RENAME_NOREPLACE and RENAME_EXCHANGE. */
int objtable_rename(struct objtable *table, uint64_t directory, const char *name,
                    uint64_t new_directory, const char *new_name, unsigned flags);

struct directory_entry {
    const char *name;
    uint64_t id;
    uint32_t type;   /* the S_IFMT bits */
    uint64_t cookie; /* above 2 and below 2^63; listing from it goes on after this entry */
    const struct object_info *info; /* if asked for; NULL too if the object is damaged */
};

/* Visits the entries after `cookie` (0 for all; no "." or ".."), until `visit` returns other than
 * 0, which is returned. An entry that stays in the directory is visited exactly once, whatever else
 * changes. No lock is held during a visit. If damage hides names, the rest are visited and the
 * listing ends in EUCLEAN, also when it goes on from the last cookie. */
int objtable_list(struct objtable *table, uint64_t directory, uint64_t cookie, bool with_info,
                  int (*visit)(const struct directory_entry *entry, void *argument),
                  void *argument);

/* ---- Attributes */

enum { SET_MODE = 1, SET_UID = 2, SET_GID = 4, SET_ATIME = 8, SET_MTIME = 16 };

/* Copies the chosen fields of `values`, and sets the change time. A time may be UTIME_NOW. */
int objtable_set_attributes(struct objtable *table, uint64_t id, unsigned which,
                            const struct object_info *values, struct object_info *info);

/* As the system calls of these names, for any namespace. ATOMIC_ATTRIBUTE is set and removed
 * through atomic.h instead. */
ssize_t objtable_getxattr(struct objtable *table, uint64_t id, const char *name, void *value,
                          size_t size);
ssize_t objtable_listxattr(struct objtable *table, uint64_t id, char *names, size_t size);
int objtable_setxattr(struct objtable *table, uint64_t id, const char *name, const void *value,
                      size_t size, int flags);
int objtable_removexattr(struct objtable *table, uint64_t id, const char *name);

/* ---- Pins, counted for this process. A pinned object outlives its last name. */

int objtable_pin(struct objtable *table, uint64_t id, struct object_info *info);

/* The last unpin frees a nameless object. For a live one it records the backing file's size and
 * time, and clears OBJECT_LIVE and OBJECT_DIRECT if nobody has that file open or mapped. */
int objtable_unpin(struct objtable *table, uint64_t id);

/* ---- Data, in either home. The caller pins a regular file, and the table then keeps its backing
 * file open; backing files are read and written without the table lock. */

/* Also reads a symbolic link. Returns the count, which is short only at the end of the object. */
ssize_t objtable_read(struct objtable *table, uint64_t id, void *buffer, size_t length,
                      uint64_t offset);

/* Reads without copying: calls `use` with a descriptor of the backing file, and the count of bytes
 * from `offset` that objtable_read would give. Returns false, and calls nothing, if they do not lie
 * in such a file as they are, or on any failure. */
bool objtable_lend_file(struct objtable *table, uint64_t id, size_t length, uint64_t offset,
                        void (*use)(int fd, size_t count, void *argument), void *argument);

/* Writes it all. A packed file that outgrows OBJECT_PACKED_MAX moves out. Writing past the end of
 * a fixed object is EBUSY. */
int objtable_write(struct objtable *table, uint64_t id, const void *bytes, size_t length,
                   uint64_t offset);

struct word_store {
    uint64_t offset, value;
};

/* Stores aligned words within the object, durably, so that a crash keeps a prefix of them. It costs
 * a few syncs, however many there are. EOPNOTSUPP if it is packed, or restricts writes. */
int objtable_store_words(struct objtable *table, uint64_t id, const struct word_store *stores,
                         size_t count);

/* Needs no pin. Unless `sparse`, growth reserves its disk space. Like a write, the growth of a
 * backing file that is pinned and not direct is durable only after objtable_sync. */
int objtable_resize(struct objtable *table, uint64_t id, uint64_t size, bool sparse,
                    struct object_info *info);

/* fallocate(2), with FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE and FALLOC_FL_ZERO_RANGE. */
int objtable_allocate(struct objtable *table, uint64_t id, int mode, uint64_t offset,
                      uint64_t length);

/* lseek(2) with SEEK_DATA or SEEK_HOLE. */
off_t objtable_seek(struct objtable *table, uint64_t id, uint64_t offset, int whence);

/* Makes the object's data, size and names durable. A directory needs no pin. */
int objtable_sync(struct objtable *table, uint64_t id);

/* Gives a packed file a backing file. EBUSY if it is fixed. */
int objtable_move_out(struct objtable *table, uint64_t id, struct object_info *info);

/* Readies a pinned, mappable object for a direct open, and returns a descriptor of its backing
 * file, good until the last unpin. If `writable`, the object's path is durable on return, and its
 * names are changed durably for as long as it is OBJECT_DIRECT, as are those of all directories.
 * EBUSY if the file lacks changes that recovery has yet to put in it. */
int objtable_expose(struct objtable *table, uint64_t id, bool writable);

/* ---- Seals */

/* Records a checksum of the data and makes it read-only, durably. EBUSY if anyone, the caller too,
 * has it pinned or mapped. Both calls tell the mount. */
int objtable_seal(struct objtable *table, uint64_t id);
int objtable_unseal(struct objtable *table, uint64_t id);

/* Reads all the data, for comparing with a sealed object's data_checksum. */
int objtable_data_checksum(struct objtable *table, uint64_t id, uint64_t *sum);

#endif
