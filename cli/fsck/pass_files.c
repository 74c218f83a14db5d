/* Holds the objects directory against the entries: every mappable object has a backing file that
 * is long enough, and every backing file has an object. */
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "cli/fsck/check.h"
#include "heap/backing.h"
#include "objtable/journal.h"

struct backing {
    uint64_t file, id;
    uint64_t least; /* the size that it must have */
    bool direct, seen;
};

struct stray {
    const char *path;
    uint64_t file; /* 0 if its name is no number of ours */
    uint64_t size;
};

struct inventory {
    ARRAY(struct backing) owned;
    ARRAY(struct stray) strays;
};

/* A sound one is no problem: readers see through it, and the next writer copies it in. */
static void check_journal(struct check *check, struct object *object, struct object_entry *entry)
{
    struct journal journal;
    int err =
        log_removes(check, entry->journal) ? -EUCLEAN : journal_load(check->heap, entry, &journal);
    if (!err) {
        journal_unload(&journal);
    } else if (err == -EUCLEAN) {
        found_in_object(check, PROBLEM_JOURNAL, object->id, 0);
        entry->journal = 0;
        object_seal(check, object);
    } else {
        check->error = err;
    }
}

static void take_backing(struct check *check, struct object *object, struct object_entry *entry,
                         void *argument)
{
    struct inventory *inventory = argument;
    uint64_t least = entry->flags & OBJECT_LIVE ? entry->fixed_size : entry->size;
    struct backing backing = {entry->file, object->id, least, entry->flags & OBJECT_DIRECT, false};
    (void)PUSH(check, inventory->owned, backing);
    if (entry->journal)
        check_journal(check, object, entry);
}

static int compare_files(const void *left, const void *right)
{
    return ORDER(((const struct backing *)left)->file, ((const struct backing *)right)->file);
}

static int compare_owners(const void *left, const void *right)
{
    const struct backing *one = left, *other = right;
    return one->file != other->file ? compare_files(left, right) : ORDER(one->id, other->id);
}

static struct backing *first_owner(const struct inventory *inventory, uint64_t file)
{
    struct backing key = {.file = file};
    struct backing *owner = ARRAY_FIND(inventory->owned, &key, compare_files);
    while (owner && owner > inventory->owned.items && owner[-1].file == file)
        owner--;
    return owner;
}

static void plan_size(struct check *check, const char *path, uint64_t from, uint64_t size)
{
    check_plan(check, (struct step){.type = STEP_RESIZE, .path = path, .length = size});
    if (size > from)
        check_plan(check, (struct step){STEP_RESERVE, path, from, size - from, NULL});
}

static void check_owned(struct check *check, struct backing *backing, const char *path,
                        uint64_t size)
{
    backing->seen = true;
    check->backing_bytes += size;
    if (backing->direct && check->options->action != FSCK_CHECK &&
        heap_file_in_use(check->heap, backing->file))
        check->error =
            fail(EBUSY,
                 "%s is in use: %s is still open or mapped; end the process that has it, "
                 "and run nvheap umount on any mount whose daemon died",
                 heap_path(check->heap), path);
    if (size < backing->least) {
        found_in_object(check, PROBLEM_FILE_SHORT, backing->id, 0);
        plan_size(check, path, size, backing->least);
    }
}

/* What is not a regular file is none of ours, and is left alone. */
static void take_name(struct check *check, struct inventory *inventory, int objects,
                      const char *name)
{
    struct stat status;
    if (fstatat(objects, name, &status, AT_SYMLINK_NOFOLLOW)) {
        if (errno != ENOENT)
            check->error = fail_errno("cannot examine %s/%s", OBJECTS_DIRECTORY, name);
        return;
    }
    if (!S_ISREG(status.st_mode))
        return;

    char path[STEP_PATH_SIZE];
    snprintf(path, sizeof(path), "%s/%s", OBJECTS_DIRECTORY, name);
    uint64_t file = 0;
    if (!heap_file_number(name, &file))
        file = 0;
    struct backing *owner = first_owner(inventory, file);
    if (file && log_removes(check, file))
        return;
    if (owner) {
        check_owned(check, owner, path, status.st_size);
    } else if ((uint64_t)status.st_size <= OBJECT_MAX_SIZE) {
        struct stray stray = {check_keep(check, path, strlen(path) + 1), file, status.st_size};
        (void)PUSH(check, inventory->strays, stray);
    }
}

static void read_directory(struct check *check, struct inventory *inventory)
{
    int fd = openat(check->directory, OBJECTS_DIRECTORY, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 && (errno == ENOENT || errno == ENOTDIR || errno == ELOOP)) {
        if (check_displace(check, OBJECTS_DIRECTORY, S_IFDIR)) /* else any writer makes it */
            found_at(check, PROBLEM_OBJECTS_DIRECTORY, 0, "\"%s\"", OBJECTS_DIRECTORY);
        check_plan(check, (struct step){.type = STEP_DIRECTORY, .path = OBJECTS_DIRECTORY});
        return;
    }
    DIR *stream = fd < 0 ? NULL : fdopendir(fd);
    if (!stream) {
        check->error = fail_errno("cannot open the directory \"%s\"", OBJECTS_DIRECTORY);
        if (fd >= 0)
            close(fd);
        return;
    }
    for (size_t done = 0; done % 256 || check_progress(check, done, inventory->owned.count);
         done++) {
        errno = 0;
        const struct dirent *entry = readdir(stream);
        if (!entry && errno)
            check->error = fail_errno("cannot read the directory \"%s\"", OBJECTS_DIRECTORY);
        if (!entry || check->error)
            break;
        take_name(check, inventory, fd, entry->d_name);
    }
    closedir(stream);
}

static void add_files_of_the_log(struct check *check, struct inventory *inventory)
{
    for (size_t i = 0; i < check->files_created.count; i++) {
        char path[BACKING_PATH_SIZE];
        uint64_t file = check->files_created.items[i];
        heap_file_path(file, path);
        if (first_owner(inventory, file) || log_removes(check, file) ||
            faccessat(check->directory, path, F_OK, AT_SYMLINK_NOFOLLOW) == 0)
            continue;
        struct stray stray = {check_keep(check, path, strlen(path) + 1), file, 0};
        (void)PUSH(check, inventory->strays, stray);
    }
}

static uint64_t unused_number(struct check *check, char path[BACKING_PATH_SIZE])
{
    struct stat status;
    uint64_t file;
    do {
        file = check->survey.next_file++;
        heap_file_path(file, path);
    } while (fstatat(check->directory, path, &status, AT_SYMLINK_NOFOLLOW) == 0 ||
             log_creates(check, file) || log_removes(check, file));
    check->survey.counters_stale = true;
    return file;
}

static void replace_missing(struct check *check, const struct backing *backing, bool shared)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(backing->file, path);
    if (shared || log_removes(check, backing->file)) {
        const struct object *object = object_find(check, backing->id);
        object_entry(check, object)->file = unused_number(check, path);
        object_seal(check, object);
    } else if (!check_displace(check, path, S_IFREG) && !backing->least &&
               log_creates(check, backing->file)) {
        plan_size(check, path, 0, 0);
        return;
    }
    found_in_object(check, shared ? PROBLEM_FILE_SHARED : PROBLEM_FILE_MISSING, backing->id, 0);
    plan_size(check, path, 0, backing->least);
}

/* A number that the table has not reached would be given out again, so the file gets another. */
static void adopt(struct check *check, const struct stray *stray, uint64_t next_file)
{
    uint64_t file = stray->file;
    if (!file || file >= next_file) {
        char path[BACKING_PATH_SIZE];
        file = unused_number(check, path);
        size_t size = strlen(path) + 1;
        check_plan(check,
                   (struct step){STEP_RENAME, stray->path, 0, size, check_keep(check, path, size)});
    }
    found_at(check, PROBLEM_FILE_STRAY, 0, "the file %s", stray->path);
    struct object *object = object_invent(
        check, (struct object_entry){
                   .mode = S_IFREG, .flags = OBJECT_MAPPABLE, .file = file, .size = stray->size});
    if (object)
        object->adopted = true;
}

static int compare_strays(const void *left, const void *right)
{
    return strcmp(((const struct stray *)left)->path, ((const struct stray *)right)->path);
}

/* What a crash left just past the table's numbers is the next writer's to remove, or a repair's.
 * But that holds only while the table's word can be taken. */
static void settle_strays(struct check *check, struct inventory *inventory, uint64_t next_file,
                          bool trusted)
{
    if (!check->error)
        ARRAY_SORT(inventory->strays, compare_strays);
    for (size_t i = 0; i < inventory->strays.count && !check->error; i++) {
        const struct stray *stray = &inventory->strays.items[i];
        bool left_by_crash = stray->file >= next_file && stray->file - next_file <= STRAY_FILES_MAX;
        if (stray->size && !(left_by_crash && trusted)) {
            adopt(check, stray, next_file);
            continue;
        }
        if (!left_by_crash)
            found_at(check, PROBLEM_FILE_STRAY_EMPTY, 0, "the file %s", stray->path);
        check_plan(check, (struct step){.type = STEP_REMOVE, .path = stray->path});
    }
}

void pass_files(struct check *check)
{
    struct inventory inventory = {0};
    uint64_t next_file = check->survey.next_file;
    bool trusted = !check->findings.count && check->survey.counters_read;
    objects_visit(check, object_is_mappable, take_backing, &inventory);
    ARRAY_SORT(inventory.owned, compare_owners);
    if (!check->error)
        read_directory(check, &inventory);
    add_files_of_the_log(check, &inventory);

    const struct backing *owned = inventory.owned.items;
    for (size_t i = 0; i < inventory.owned.count && !check->error; i++) {
        if (!owned[i].seen)
            replace_missing(check, &owned[i], i && owned[i - 1].file == owned[i].file);
    }
    settle_strays(check, &inventory, next_file, trusted);
    free(inventory.owned.items);
    free(inventory.strays.items);
}
