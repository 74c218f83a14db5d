/* What the object table's files share. Unless it says otherwise, a function here needs the table
 * lock. */
#ifndef OBJTABLE_INTERNAL_H
#define OBJTABLE_INTERNAL_H

#include <inttypes.h>
#include <stdatomic.h>
#include <sys/stat.h>

#include "heap/backing.h"
#include "heap/change.h"
#include "heap/track.h"
#include "objtable/attach.h"
#include "objtable/format.h"
#include "objtable/index.h"
#include "objtable/protection.h"

#define PERMISSION_BITS 07777U

#define RECENT_ENTRIES 256U

struct objtable {
    struct heap *heap;
    uint64_t seed;
    _Atomic uint64_t ticket; /* the lease that holds the pins */
    void *pins_by_id, *pins_by_pointer;
    bool keeps_attachments;
    atomic_int stages; /* open in this process */
    int parting_fd;    /* closed after the lock is released, since a last close may free much */

    /* Where entries were last found, by id. Once any has been freed, its place may hold a file's
     * bytes, so these count only while no more have. */
    struct recent_entry {
        uint64_t id, offset, freed;
    } recent[RECENT_ENTRIES];
};

/* An entry as read. */
struct object {
    uint64_t offset; /* 0 for a stand-in, which cannot be changed */
    bool new_entry, new_header;
    struct object_entry entry;
};

/* A name record as read, without its value. */
struct name {
    uint64_t offset; /* 0 if the name is absent; the record is then ready to be added */
    struct name_record record;
    char text[5 * LINE_SIZE - sizeof(struct name_record)];
};

/* ---- table.c */

int table_lock(struct objtable *table);
void table_unlock(struct objtable *table);

/* Starts fetching lines of the chunk file from memory. Any offset is safe, and 0 is none. */
static inline void table_prefetch(const struct objtable *table, uint64_t offset, size_t length)
{
    uintptr_t start = (uintptr_t)heap_base(table->heap) + offset;
    for (size_t line = 0; offset && line < length; line += LINE_SIZE)
        __builtin_prefetch((const void *)(start + line));
}

/* Whether no writer has made the root directory yet. */
bool table_absent(struct objtable *table);
int counters_load(struct objtable *table, struct table_counters *counters);

/* ---- edit.c
 *
 * An edit is the table lock and a change. The functions that take one and return nothing keep their
 * first error in it, and do nothing after that. Read before writing: a read may have to walk. */

struct edit {
    struct objtable *table;
    int error;
    struct timespec now;
    bool durable;    /* flush after unlocking */
    uint64_t orphan; /* a nameless object to free after unlocking, if nobody pins it */
    /* Undone if the change fails. */
    uint64_t new_file;
    struct pin *pin;
    bool attached;

    bool made_entry; /* which table->recent knows of, though the change may yet fail */
    bool has_counters;
    struct table_counters counters;
    struct change change;
};

/* edit_begin is edit_prepare and edit_lock, on a heap that must be writable. After a failure of
 * edit_begin or edit_lock the edit is over. */
int edit_begin(struct edit *edit, struct objtable *table);
void edit_prepare(struct edit *edit, struct objtable *table);
int edit_lock(struct edit *edit);

/* Keeps `err` if it is the first error. Returns whether there is none. */
bool edit_check(struct edit *edit, int err);

/* Commits what was edited, or aborts it after an error, and starts afresh. */
int edit_commit(struct edit *edit);

/* Commits unless `err` is set or kept, and unlocks. */
int edit_end(struct edit *edit, int err);

/* The counters, to be changed. They are written at the commit. */
struct table_counters *edit_counters(struct edit *edit);

void edit_free(struct edit *edit, enum block_kind kind, uint64_t offset);

/* Makes the next backing file, at most once a commit. Returns a descriptor or an error. */
int edit_create_file(struct edit *edit);

/* ---- entries.c */

/* Falls back on the records if the index is damaged. A directory with a damaged entry is served as
 * a stand-in, made from its header. */
int object_load(struct objtable *table, uint64_t id, struct object *object);
int object_load_indexed(struct objtable *table, uint64_t id, struct object *object);
int object_load_at(struct objtable *table, uint64_t offset, struct object *object);
int object_load_named(struct objtable *table, const struct name *name, struct object *object);
int object_load_directory(struct objtable *table, uint64_t id, struct object *directory);

static inline void object_remember(struct objtable *table, uint64_t id, uint64_t offset)
{
    table->recent[id % RECENT_ENTRIES] =
        (struct recent_entry){id, offset, heap_entries_freed(table->heap)};
}

enum touch { TOUCH_CHANGED, TOUCH_MODIFIED };
void object_touch(const struct edit *edit, struct object *object, enum touch touch);

/* Sets the change time, unless it is later already. */
void entry_raise_ctime(struct object_entry *entry, struct timespec time);

/* Writes the entry and its header. */
void object_store(struct edit *edit, struct object *object);

/* ---- status.c */

/* `info` may be NULL. */
void object_describe(struct objtable *table, const struct object *object, struct object_info *info);

/* ---- lifetime.c */

/* Starts an object with no links, to be linked or orphaned, and then stored. `header` is a block
 * that the edit has activated, or NULL for an empty one. `directory` may be NULL. */
void object_make(struct edit *edit, const struct object_spec *spec, const struct object *directory,
                 const struct block *header, struct object *object);
void object_inherit_group(struct object *object, const struct object *directory);

void nameless_add(struct edit *edit, struct object *object);
void nameless_remove(struct edit *edit, struct object *object);

/* Accounts for the loss of a name, and stores or frees the object. */
void object_unlinked(struct edit *edit, struct object *directory, struct object *object);

/* Without the lock: frees an object if it is nameless and only the dead pin it. */
int object_collect(struct objtable *table, uint64_t id);

/* ---- names.c: name records of both kinds */

int name_check(const char *text);
void name_prepare(struct objtable *table, enum block_kind kind, uint64_t owner, const char *text,
                  struct name *name);

/* An absent name is no error, and leaves name->offset 0. */
int name_find(struct objtable *table, enum block_kind kind, uint64_t owner, const char *text,
              struct name *name);

/* Also copies the value, if `value` has room for it. */
int name_load(struct objtable *table, enum block_kind kind, struct index_item item,
              struct name *name, void *value, size_t room);

/* index_range over an owner's records after a position. It sets `*damaged` if some may be lost. */
int name_batch(struct objtable *table, enum block_kind kind, uint64_t owner, uint64_t after,
               struct index_item items[INDEX_NODE_ITEMS], bool *damaged);

/* Writes the record to a new block, in place of any that it had. `entry` is the offset of the entry
 * that a link leads to, or 0. */
void name_store(struct edit *edit, enum block_kind kind, struct name *name, const void *value,
                uint64_t entry);

/* Points a link at another object. It needs no space. */
void name_retarget(struct edit *edit, struct name *name, const struct object *object);
void name_drop(struct edit *edit, enum block_kind kind, struct index_item item);

static inline struct index_item name_item(const struct name *name)
{
    return (struct index_item){{name->record.owner, name->record.position}, name->offset};
}

/* ---- lookup.c */

/* Finds a name that must exist, and its object. */
int link_load(struct objtable *table, uint64_t directory, const char *text, struct name *name,
              struct object *object);

/* Copies the path's first component and returns the rest, which is "" after the last. */
const char *path_next(const char *path, char component[OBJECT_NAME_MAX + 2]);

/* Follows a path as attach.h defines it. `name` is its last component or the first that is absent,
 * and `*rest` what follows that. */
int path_find(struct objtable *table, const char *path, struct name *name, const char **rest);
int path_load(struct objtable *table, const char *path, struct name *name, struct object *object);

/* EISDIR or EINVAL unless the name that a path led to is that of a regular file. */
int path_check_regular(const char *path, const struct name *name);

/* ---- links.c */

/* Loads a directory that can take new names. */
int directory_load_open(struct objtable *table, uint64_t id, struct object *directory);

/* Adds an absent name, and stores both objects. */
void link_add(struct edit *edit, struct object *directory, struct name *name,
              struct object *object);

/* Removes a name, unless it is a directory's that is not empty. */
int link_remove(struct edit *edit, const struct name *name, struct object *object);

/* ---- make.c */

/* Makes a path's missing parents, and gives the last directory and the absent name in it. */
int make_parents(struct edit *edit, const char *path, mode_t mask, struct object *directory,
                 struct name *name);

/* ---- pins.c */

/* Ids with these bits are pinned for a meaning of their own. */
#define PIN_HELD (UINT64_C(1) << 62)    /* a read-only opener points to it */
#define PIN_SEALING (UINT64_C(1) << 61) /* its checksum is being taken */
#define PIN_STAGING (UINT64_C(1) << 60) /* it is atomic, and has a writer */

struct pin {
    uint64_t id;
    uint64_t entry;    /* its offset, or 0 if it must be looked up */
    uint64_t count;    /* with the attachments */
    uint64_t attached; /* of which these */
    int fd;            /* the backing file; never kept for attachments alone */
    atomic_bool exposed;
    struct stage *stage;
    /* While it is attached: */
    char *pointer;
    uint64_t size;
    enum { MAPPED_NOT, MAPPED_IN_WINDOW, MAPPED_APART } mapped;
    bool held;
};

struct pin *pin_find(struct objtable *table, uint64_t id);
struct pin *pin_find_pointer(struct objtable *table, const void *pointer);
int pin_take(struct objtable *table, const struct object *object, struct pin **pin);

/* Returns whether it was the last, after which the caller owes a pin_ended. */
bool pin_drop(struct objtable *table, struct pin *pin);

/* Without the lock: frees or settles the object, as needed. */
int pin_ended(struct objtable *table, uint64_t id);

/* Returns a descriptor of the backing file, or an error. */
int pin_file(struct objtable *table, struct pin *pin, const struct object *object);
void pin_close_idle_file(struct pin *pin);

void edit_pin(struct edit *edit, const struct object *object);

/* Without the lock: drops the pin of an edit that succeeded, and returns the first error. */
int unpin_after(struct objtable *table, uint64_t id, int err);

int pins_take_again(struct objtable *table);

/* Without the lock. They end whatever it returns. */
int pins_end_all(struct objtable *table);

/* ---- mapping.c */

/* Turns one of the pin's counts into an attachment of `size` bytes, and back. */
int pin_attach(struct objtable *table, struct pin *pin, const struct object *object, uint64_t size);
void pin_detach(struct objtable *table, struct pin *pin);

/* Ends this process's attachments of an object, with their counts. Returns whether it had any. */
bool pin_detach_all(struct objtable *table, uint64_t id);

/* ---- window.c */

/* Fixes an object at its present size, with an address if it is mappable. */
void object_fix(struct edit *edit, struct object *object);
void window_leave(struct edit *edit, const struct object *object);
int window_find(struct objtable *table, uint64_t address, struct object *object);

/* ---- packed.c */

/* Where the library reads and stores it. Programs are given the same offset from heap_base(). */
static inline char *packed_data(const struct objtable *table, const struct object *object)
{
    return (heap_writable(table->heap) ? heap_store_base(table->heap) : heap_base(table->heap)) +
           object->entry.header + LINE_SIZE;
}

/* Each leaves the object to be stored. NULL `bytes` are zeros. */
void packed_write(struct edit *edit, struct object *object, const void *bytes, uint64_t length,
                  uint64_t offset);
void packed_reserve(struct edit *edit, struct object *object, uint64_t capacity);
void packed_move_out(struct edit *edit, struct object *object);

/* This one stores it, and may commit. */
void packed_resize(struct edit *edit, struct object *object, uint64_t size);

/* ---- backing.c. Only the last needs the lock. */

int backing_stat(struct objtable *table, uint64_t file, struct stat *status);
int backing_set_mtime(struct objtable *table, uint64_t file, struct timespec mtime);

/* Whether the backing file has all the data, and neither a journal nor a reader's log has more. */
static inline bool backing_is_current(struct objtable *table, const struct object_entry *entry)
{
    return !entry->journal && !heap_file_needs_patch(table->heap, entry->file);
}

/* Returns the length of an object's open file, or an error: EUCLEAN if it is below `least`. */
int64_t backing_length(uint64_t id, int fd, uint64_t least);
int backing_too_short(uint64_t id);

/* pread(2) of all those bytes. A file that ends before them is EUCLEAN. */
int backing_read(uint64_t file, int fd, void *buffer, size_t length, uint64_t offset);

/* Without the lock: keeps others from resizing or fixing an object. Returns a descriptor of its
 * backing file, or an error. */
int backing_guard(struct objtable *table, uint64_t file);
void backing_unguard(int fd);

/* Moves the object out if it is packed, and pins it. Returns a descriptor or an error. */
int edit_open_file(struct edit *edit, struct object *object);

/* ---- live.c: when a backing file, rather than the entry, has the truth */

/* Tells any snapshot that is being taken to look at a live object's file again. */
static inline void live_track(struct objtable *table, const struct object_entry *entry)
{
    if (entry->flags & OBJECT_LIVE)
        heap_track_file(table->heap, entry->file, entry->flags & OBJECT_DIRECT);
}

/* Takes the size and times of a live object from its backing file. */
void live_absorb(struct object_entry *entry, const struct stat *status);
int live_size(struct objtable *table, const struct object *object, uint64_t *size);

/* Makes the object live, and stores it. */
void live_begin(struct edit *edit, struct object *object, int fd);

/* Ends that, if it is live, once its file has been synced. It leaves the entry to be stored. */
int live_end(struct objtable *table, struct object_entry *entry);

/* Without the lock: syncs and ends a live or direct object, unless its file is in use. */
int live_settle(struct objtable *table, uint64_t id);

/* ---- checks.c */

/* EFBIG if no object can reach so far. It needs no lock. */
int object_check_range(uint64_t offset, uint64_t length);

int object_check_regular(const struct object *object);

/* EPERM if it is sealed, and EBUSY if it is being sealed. */
int object_check_unsealed(struct objtable *table, const struct object *object);

/* The same, and EBUSY if only a commit may change it. */
int object_check_changeable(struct objtable *table, const struct object *object);
int object_check_not_sealing(struct objtable *table, const struct object *object);

/* EBUSY if it may be pointed to. */
int object_check_movable(struct objtable *table, const struct object *object);

/* ---- data.c */

/* Without the lock: objtable_write, but EPERM and nothing written if it meets a protected range. */
int data_write_unprotected(struct objtable *table, uint64_t id, const void *bytes, size_t length,
                           uint64_t offset);

/* ---- protection.c */

/* EPERM if a byte from `start` up to `end` is protected. */
int protection_check(struct objtable *table, const struct object *object, uint64_t start,
                     uint64_t end);

/* Without the lock: writes between the protected ranges, and compares within them. */
int protection_write_around(struct objtable *table, uint64_t id, const char *bytes, size_t length,
                            uint64_t offset);

/* ---- attributes.c. Both store the object. */

int attribute_set(struct edit *edit, struct object *object, const char *text, const void *value,
                  size_t size, int flags);
int attribute_remove(struct edit *edit, struct object *object, const char *text);

/* ---- atomic.c */

/* EBUSY if it has a writer. */
int atomic_check_idle(struct objtable *table, uint64_t id);
int atomic_check_attachable(struct objtable *table, const struct object *object);

/* ---- tidy.c */

/* Tidies after an interrupted writer, and forgets any journal. */
int atomic_tidy(struct edit *edit, const struct object_entry *entry);

/* Before a journal's holder is freed: finishes what its writer began. Returns 0, an error, or
 * pinners if the journal must stay. */
int atomic_release_journal(struct edit *edit, const struct object *holder);
int atomic_forget_journal(struct edit *edit, uint64_t id);

/* The rest need no lock. Tidying copies in any journal, and trims. An `interrupted` writer
 * may have reserved space that the length does not show. */
int atomic_trim_file(struct objtable *table, uint64_t file, int fd, uint64_t size);
int atomic_tidy_file(struct objtable *table, const struct object_entry *entry, int fd,
                     bool interrupted);

/* Lays an unfinished commit over bytes read from the file. */
int atomic_overlay(struct objtable *table, const struct object_entry *entry, void *bytes,
                   size_t length, uint64_t offset);

#endif
