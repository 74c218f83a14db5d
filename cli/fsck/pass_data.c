/* With --data: reads every sealed object, and compares it with the checksum in its entry. */
#include <fcntl.h>
#include <unistd.h>

#include "cli/fsck/check.h"
#include "heap/backing.h"

struct reader {
    char *piece;
    uint64_t done, total;
};

static bool is_sealed(const struct object *object)
{
    return object->sealed;
}

static void add_size(struct check *check, struct object *object, struct object_entry *entry,
                     void *argument)
{
    (void)check;
    (void)object;
    ((struct reader *)argument)->total += entry->size;
}

/* Returns false if some of the data is not there, or the disk cannot read it. */
static bool sum_data(struct check *check, struct reader *reader, const struct object_entry *entry,
                     int fd, uint64_t *sum)
{
    for (uint64_t at = 0; at < entry->size && check_progress(check, reader->done, reader->total);
         at += DATA_CHECKSUM_PIECE) {
        size_t length =
            entry->size - at < DATA_CHECKSUM_PIECE ? entry->size - at : DATA_CHECKSUM_PIECE;
        const void *bytes = reader->piece;
        if (!entry->file) {
            bytes = image_at(check, entry->header + sizeof(struct object_header) + at);
        } else if (read_fully(fd, reader->piece, length, at)) {
            return false;
        } else {
            heap_file_patch(check->heap, entry->file, at, reader->piece, length);
        }
        *sum = data_checksum_add(*sum, check->seed, bytes, length);
        reader->done += length;
    }
    return true;
}

static void verify(struct check *check, struct object *object, struct object_entry *entry,
                   void *argument)
{
    if (check->error)
        return;
    int fd = -1;
    bool there = object->has_header;
    if (entry->file) {
        char path[BACKING_PATH_SIZE];
        heap_file_path(entry->file, path);
        fd = open_regular(check->directory, path, O_RDONLY);
        if (fd < 0 && (errno == EACCES || errno == EMFILE || errno == ENFILE || errno == ENOMEM)) {
            check->error = fail_errno("cannot open \"%s\"", path);
            return;
        }
        there = fd >= 0 && lseek(fd, 0, SEEK_END) >= (off_t)entry->size;
    }

    uint64_t sum = 0;
    if ((entry->size && !(there && sum_data(check, argument, entry, fd, &sum))) ||
        sum != entry->data_checksum)
        found_in_object(check, PROBLEM_SEAL, object->id, 0);
    check->result->verified++;
    if (fd >= 0)
        close(fd);
}

void pass_data(struct check *check)
{
    if (!check->options->data)
        return;
    struct reader reader = {.piece = malloc(DATA_CHECKSUM_PIECE)};
    if (!reader.piece) {
        check_out_of_memory(check);
        return;
    }
    objects_visit(check, is_sealed, add_size, &reader);
    objects_visit(check, is_sealed, verify, &reader);
    free(reader.piece);
}
