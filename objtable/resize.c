/* Resizing and fallocate. Either may take long on a backing file, so that is done under the file's
 * own guard rather than the table lock. */
#include "objtable/stage.h"

#include <fcntl.h>

#define ERASING (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)

struct request {
    uint64_t id;
    bool resize; /* to `end`; otherwise fallocate */
    bool sparse;
    int mode;
    uint64_t offset, end;
};

static uint64_t size_after(const struct request *request, uint64_t size)
{
    if (request->resize || (request->end > size && !(request->mode & FALLOC_FL_KEEP_SIZE)))
        return request->end;
    return size;
}

/* The bytes that it would cut off or erase. */
static uint64_t first_lost(const struct request *request)
{
    return request->resize || !(request->mode & ERASING) ? request->end : request->offset;
}

static uint64_t lost_end(const struct request *request)
{
    return request->resize ? UINT64_MAX : request->end;
}

static int load_checked(struct objtable *table, const struct request *request,
                        struct object *object, uint64_t *size)
{
    int err = object_load(table, request->id, object);
    if (!err)
        err = object_check_changeable(table, object);
    if (!err)
        err = protection_check(table, object, first_lost(request), lost_end(request));
    if (!err)
        err = live_size(table, object, size);
    if (!err && size_after(request, *size) != *size)
        err = object_check_movable(table, object);
    return err;
}

static void allocate_packed(struct edit *edit, const struct request *request, struct object *object,
                            bool reserve)
{
    uint64_t size = object->entry.size;
    if (reserve)
        packed_reserve(edit, object, request->end);
    if ((request->mode & ERASING) && request->offset < size)
        packed_write(edit, object, NULL, smaller(request->end, size) - request->offset,
                     request->offset);
    if (size_after(request, size) > size)
        packed_write(edit, object, NULL, request->end - size, size);
    object_store(edit, object);
}

/* Does it all for an object that stays packed. Otherwise it pins the object and gives its file. */
static int begin_request(struct edit *edit, const struct request *request, uint64_t *file)
{
    struct object object;
    uint64_t size;
    int err = load_checked(edit->table, request, &object, &size);
    if (err)
        return err;

    bool needs_room = request->end > size && !(request->mode & FALLOC_FL_PUNCH_HOLE) &&
                      object_check_movable(edit->table, &object) == 0;
    if (object.entry.file || (needs_room && request->end > OBJECT_PACKED_MAX)) {
        edit_open_file(edit, &object);
        *file = object.entry.file;
    } else if (request->resize) {
        packed_resize(edit, &object, request->end);
    } else {
        allocate_packed(edit, request, &object, needs_room);
    }
    return 0;
}

/* Before bytes are cut off or erased, the entry durably stops vouching for them. */
static int prepare_file(struct edit *edit, const struct request *request, int fd, bool *sync)
{
    struct object object;
    uint64_t size;
    int err = load_checked(edit->table, request, &object, &size);
    if (err)
        return err;

    uint64_t new_size = size_after(request, size);
    live_begin(edit, &object, fd);
    object.entry.size = smaller(object.entry.size, new_size);
    object_store(edit, &object);
    edit->durable = new_size < size || (request->mode & ERASING);
    *sync = new_size < size || (new_size > size && (object.entry.flags & OBJECT_DIRECT));
    return 0;
}

static int change_file(struct objtable *table, const struct request *request, uint64_t file)
{
    int fd = backing_guard(table, file);
    if (fd < 0)
        return fd;

    struct edit edit;
    bool sync = false;
    int err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, prepare_file(&edit, request, fd, &sync));
    if (!err && request->resize)
        err = heap_file_resize(table->heap, file, fd, request->end, !request->sparse);
    else if (!err)
        err = heap_file_allocate(table->heap, file, fd, request->mode, request->offset,
                                 request->end - request->offset);
    if (!err && sync)
        err = heap_file_sync(table->heap, file, fd);
    backing_unguard(fd);
    return err;
}

static int change_stage(struct stage *stage, const struct request *request)
{
    int err = protection_check_unlocked(stage->table, request->id, first_lost(request),
                                        lost_end(request));
    if (err)
        return err;
    return request->resize ? stage_resize(stage, request->end, request->sparse)
                           : stage_allocate(stage, request->mode, request->offset, request->end);
}

static int carry_out(struct objtable *table, const struct request *request)
{
    int err = object_check_range(request->offset, request->end - request->offset);
    if (err)
        return err;
    struct stage *stage = stage_enter(table, request->id, true);
    if (stage)
        return stage_leave(stage, change_stage(stage, request));

    bool retried = false;
    do {
        struct edit edit;
        uint64_t file = 0;
        err = edit_begin(&edit, table);
        if (!err)
            err = edit_end(&edit, begin_request(&edit, request, &file));
        if (!err && file)
            err = unpin_after(table, request->id, change_file(table, request, file));
    } while (objtable_retry(table, err, &retried));
    return err;
}

int objtable_resize(struct objtable *table, uint64_t id, uint64_t size, bool sparse,
                    struct object_info *info)
{
    struct request request = {.id = id, .resize = true, .sparse = sparse, .end = size};
    int err = carry_out(table, &request);
    return err || !info ? err : objtable_stat(table, id, info);
}

int objtable_allocate(struct objtable *table, uint64_t id, int mode, uint64_t offset,
                      uint64_t length)
{
    if ((mode & ~(FALLOC_FL_KEEP_SIZE | ERASING)) ||
        ((mode & FALLOC_FL_PUNCH_HOLE) && mode != (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)))
        return fail(EOPNOTSUPP, "fallocate mode %#x is not supported", (unsigned)mode);
    if (!length)
        return fail(EINVAL, "fallocate needs a length");

    struct request request = {.id = id, .mode = mode, .offset = offset, .end = offset + length};
    return carry_out(table, &request);
}
