/* Compares data with its checksums: every protected range, and with --data every sealed object. */
#include <fcntl.h>
#include <unistd.h>

#include "cli/fsck/check.h"
#include "heap/backing.h"
#include "objtable/protection.h"

struct reader {
    char *piece;
    uint64_t done, total;
    int fd;           /* of the object being read, if it is mappable */
    uint64_t present; /* how much of its data there is */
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

/* False if it differs, if some of it is not there, or if the disk cannot read it. */
static bool range_matches(struct check *check, struct reader *reader,
                          const struct object_entry *entry, const struct protected_range *range)
{
    uint64_t end = range->offset + range->length, sum = 0;
    if (end > reader->present)
        return false;
    for (uint64_t at = range->offset;
         at < end && check_progress(check, reader->done, reader->total);
         at += DATA_CHECKSUM_PIECE) {
        size_t length = smaller(end - at, DATA_CHECKSUM_PIECE);
        const void *bytes = reader->piece;
        if (!entry->file) {
            bytes = image_at(check, entry->header + sizeof(struct object_header) + at);
        } else if (read_fully(reader->fd, reader->piece, length, at)) {
            return false;
        } else {
            heap_file_patch(check->heap, entry->file, at, reader->piece, length);
        }
        sum = data_checksum_add(sum, check->seed, bytes, length);
        reader->done += length;
    }
    return sum == range->checksum;
}

static void verify_ranges(struct check *check, struct reader *reader, const struct object *object,
                          const struct protection *ranges, enum problem_id problem)
{
    const struct object_entry *entry = object_entry(check, object);
    reader->fd = -1;
    reader->present = object->has_header ? packed_size(entry) : 0;
    if (entry->file) {
        char path[BACKING_PATH_SIZE];
        heap_file_path(entry->file, path);
        reader->fd = open_regular(check->directory, path, O_RDONLY);
        if (reader->fd < 0 &&
            (errno == EACCES || errno == EMFILE || errno == ENFILE || errno == ENOMEM)) {
            check->error = fail_errno("cannot open \"%s\"", path);
            return;
        }
        off_t length = reader->fd < 0 ? 0 : lseek(reader->fd, 0, SEEK_END);
        reader->present = length < 0 ? 0 : (uint64_t)length;
    }
    for (size_t i = 0; i < ranges->count && !check->error; i++) {
        if (!range_matches(check, reader, entry, &ranges->ranges[i])) {
            found_in_object(check, problem, object->id, ranges->ranges[i].offset);
            break;
        }
    }
    if (reader->fd >= 0)
        close(reader->fd);
}

static void verify_seal(struct check *check, struct object *object, struct object_entry *entry,
                        void *reader)
{
    struct protected_range whole = {0, entry->size, entry->data_checksum};
    if (check->error)
        return;
    verify_ranges(check, reader, object, &(struct protection){1, &whole}, PROBLEM_SEAL);
    check->result->verified++;
}

/* The earlier passes have left only sound records. */
static void verify_protection(struct check *check, const struct block *block, void *argument)
{
    struct reader *reader = argument;
    const struct name_record *record = image_at(check, block->offset);
    const char *name = name_record_text(record);
    if (check->error || record->name_length != strlen(PROTECTION_ATTRIBUTE) ||
        memcmp(name, PROTECTION_ATTRIBUTE, record->name_length) != 0 || !block_sound(check, block))
        return;
    const struct object *object = object_find(check, record->owner);
    if (!object)
        return;

    struct protection protection;
    int err = protection_parse(name + record->name_length, record->value_length, &protection);
    if (err == -EUCLEAN)
        found_in_object(check, PROBLEM_PROTECTED, object->id, 0);
    else if (err)
        check->error = err;
    for (size_t i = 0; i < protection.count; i++)
        reader->total += protection.ranges[i].length;
    verify_ranges(check, reader, object, &protection, PROBLEM_PROTECTED);
    free(protection.ranges);
}

void pass_data(struct check *check)
{
    struct reader reader = {.piece = malloc(DATA_CHECKSUM_PIECE)};
    if (!reader.piece) {
        check_out_of_memory(check);
        return;
    }
    if (check->options->data) {
        objects_visit(check, is_sealed, add_size, &reader);
        objects_visit(check, is_sealed, verify_seal, &reader);
    }
    blocks_visit(check, KIND_ATTRIBUTE, verify_protection, &reader);
    free(reader.piece);
}
