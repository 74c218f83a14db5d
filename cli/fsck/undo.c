/* Saves, checks and applies undo files. */
#include "cli/fsck/undo.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "cli/fsck/array.h"
#include "cli/fsck/fsck.h"

#define UNFINISHED_FILE UNDO_FILE ".new"
#define PIECE_SIZE (64U << 10)

struct writer {
    XXH3_state_t hash;
    int directory, fd;
    uint64_t length;
    char piece[PIECE_SIZE];
};

static bool carries_bytes(uint32_t type)
{
    return type == STEP_WRITE || type == STEP_RENAME;
}

static int put(struct writer *writer, const void *bytes, size_t length)
{
    if (write_fully(writer->fd, bytes, length, writer->length))
        return fail_errno("cannot write the undo file");
    XXH3_64bits_update(&writer->hash, bytes, length);
    writer->length += length;
    return 0;
}

static int put_step(struct writer *writer, struct step step)
{
    struct undo_record record = {step.type, strlen(step.path) + 1, step.offset, step.length};
    int err = put(writer, &record, sizeof(record));
    if (!err)
        err = put(writer, step.path, record.path_size);
    if (!err && carries_bytes(step.type))
        err = put(writer, step.bytes, step.length);
    return err;
}

static int put_old_bytes(struct writer *writer, const char *path, uint64_t offset, uint64_t end)
{
    int fd = open_regular(writer->directory, path, O_RDONLY);
    if (fd < 0)
        return fail_errno("cannot open \"%s\"", path);
    int err = 0;
    for (; !err && offset < end; offset += PIECE_SIZE) {
        uint64_t length = smaller(end - offset, PIECE_SIZE);
        if (read_fully(fd, writer->piece, length, offset))
            err = fail_errno("cannot read \"%s\"", path);
        else
            err = put_step(writer, (struct step){STEP_WRITE, path, offset, length, writer->piece});
    }
    close(fd);
    return err;
}

/* Saves what takes a step back, judged by the files as they are before the first step. */
static int put_inverse(struct writer *writer, const struct step *step)
{
    const char *path = step->path;
    if (step->type == STEP_DIRECTORY)
        return put_step(writer, (struct step){.type = STEP_REMOVE_DIRECTORY, .path = path});
    if (step->type == STEP_RENAME)
        return put_step(writer, (struct step){STEP_RENAME, step->bytes, 0, strlen(path) + 1, path});

    struct stat status = {0};
    if (fstatat(writer->directory, path, &status, AT_SYMLINK_NOFOLLOW) && errno != ENOENT &&
        errno != ENOTDIR)
        return fail_errno("cannot examine \"%s\"", path);
    if (!S_ISREG(status.st_mode))
        return put_step(writer, (struct step){.type = STEP_REMOVE, .path = path});

    /* A file with contents is removed only on the word of the log, which would remove it again. */
    uint64_t size = status.st_size, end = step->offset + step->length;
    if (step->type == STEP_REMOVE && size)
        return 0;
    int err = 0;
    if (step->type == STEP_REMOVE || end > size)
        err = put_step(writer, (struct step){.type = STEP_RESIZE, .path = path, .length = size});
    if (!err && step->type == STEP_WRITE)
        err = put_old_bytes(writer, path, step->offset, smaller(end, size));
    return err;
}

static int save(int directory, const struct step *steps, size_t count, uint64_t anchor)
{
    struct writer writer = {.directory = directory};
    writer.fd = open_regular(directory, UNFINISHED_FILE, O_WRONLY | O_CREAT | O_TRUNC);
    if (writer.fd < 0)
        return fail_errno("cannot make the undo file");
    writer.length = offsetof(struct undo_header, anchor);
    XXH3_64bits_reset(&writer.hash);

    int err = put(&writer, &anchor, sizeof(anchor));
    while (!err && count--)
        err = put_inverse(&writer, &steps[count]);

    struct undo_header header = {UNDO_MAGIC, XXH3_64bits_digest(&writer.hash), anchor};
    if (!err && (write_fully(writer.fd, &header, sizeof(header), 0) || fsync(writer.fd)))
        err = fail_errno("cannot write the undo file");
    close(writer.fd);
    if (err)
        unlinkat(directory, UNFINISHED_FILE, 0);
    return err;
}

static int rename_durably(int directory, const char *from, const char *to)
{
    if (renameat(directory, from, directory, to) || fsync(directory))
        return fail_errno("cannot rename \"%s\" to \"%s\"", from, to);
    return 0;
}

/* The undo file gets the name that stops other openers only once it is whole and durable, and
 * loses that name only once the repair is. */
int undo_protect(int directory, const struct step *steps, size_t count, uint64_t anchor)
{
    int err = save(directory, steps, count, anchor);
    if (!err)
        err = rename_durably(directory, UNFINISHED_FILE, REPAIRING_FILE);
    if (!err)
        err = steps_make(directory, steps, count);
    if (!err)
        err = rename_durably(directory, REPAIRING_FILE, UNDO_FILE);
    return err;
}

struct undo {
    char *bytes;
    size_t size;
    uint64_t anchor;
    ARRAY(struct step) steps;
};

/* Whether the bytes are one string, and name something in the heap or objects directory. */
static bool path_inside(const char *path, uint64_t size)
{
    static const char prefix[] = OBJECTS_DIRECTORY "/";
    if (size < 2 || size > STEP_PATH_SIZE || strnlen(path, size) != size - 1)
        return false;
    if (strncmp(path, prefix, strlen(prefix)) == 0)
        path += strlen(prefix);
    return *path && !strchr(path, '/') && strcmp(path, ".") != 0 && strcmp(path, "..") != 0;
}

static bool parse_step(const struct undo *undo, size_t *at, struct step *step)
{
    struct undo_record record;
    if (undo->size - *at < sizeof(record))
        return false;
    memcpy(&record, undo->bytes + *at, sizeof(record));
    *at += sizeof(record);

    uint64_t left = undo->size - *at, carried = carries_bytes(record.type) ? record.length : 0;
    if (record.type < STEP_WRITE || record.type > STEP_REMOVE_DIRECTORY ||
        record.path_size > left || carried > left - record.path_size)
        return false;
    const char *path = undo->bytes + *at;
    *step = (struct step){record.type, path, record.offset, record.length, path + record.path_size};
    *at += record.path_size + carried;
    return path_inside(path, record.path_size) &&
           (record.type != STEP_RENAME || path_inside(step->bytes, carried));
}

static int parse(struct undo *undo, const char *name)
{
    struct undo_header header;
    size_t covered = offsetof(struct undo_header, anchor);
    memcpy(&header, undo->bytes, sizeof(header));
    if (memcmp(header.magic, UNDO_MAGIC, sizeof(header.magic)) != 0 ||
        header.checksum != XXH3_64bits(undo->bytes + covered, undo->size - covered))
        return fail(EUCLEAN, "the undo file \"%s\" is damaged", name);
    undo->anchor = header.anchor;

    for (size_t at = sizeof(header); at < undo->size;) {
        struct step step;
        if (!parse_step(undo, &at, &step))
            return fail(EUCLEAN, "the undo file \"%s\" holds an impossible step", name);
        if (!ARRAY_PUSH(undo->steps, step))
            return fail(ENOMEM, "out of memory for the undo file");
    }
    return 0;
}

static int load(int directory, const char *name, struct undo *undo)
{
    int fd = open_regular(directory, name, O_RDONLY);
    if (fd < 0 && errno == ENOENT)
        return fail(ENOENT, "there is no repair to undo");
    if (fd < 0)
        return fail_errno("cannot open the undo file \"%s\"", name);

    off_t size = lseek(fd, 0, SEEK_END);
    void *bytes = MAP_FAILED;
    int err = 0;
    if (size < (off_t)sizeof(struct undo_header))
        err = fail(EUCLEAN, "the undo file \"%s\" is cut short", name);
    else if ((bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0)) == MAP_FAILED)
        err = fail_errno("cannot map the undo file \"%s\"", name);
    close(fd);
    if (err)
        return err;
    undo->bytes = bytes;
    undo->size = size;
    return parse(undo, name);
}

static void unload(struct undo *undo)
{
    if (undo->bytes)
        munmap(undo->bytes, undo->size);
    free(undo->steps.items);
}

int undo_inspect(int directory, const char *name, uint64_t *anchor)
{
    struct undo undo = {0};
    int err = load(directory, name, &undo);
    *anchor = undo.anchor;
    unload(&undo);
    return err;
}

/* A half-undone repair is as unfit for use as a half-made one, so the file takes the same name. */
int undo_roll_back(int directory, const char *name)
{
    struct undo undo = {0};
    int err = load(directory, name, &undo);
    if (!err)
        err = rename_durably(directory, name, REPAIRING_FILE);
    if (!err)
        err = steps_make(directory, undo.steps.items, undo.steps.count);
    if (!err && (unlinkat(directory, REPAIRING_FILE, 0) || fsync(directory)))
        err = fail_errno("cannot remove \"%s\"", REPAIRING_FILE);
    unload(&undo);
    return err;
}
