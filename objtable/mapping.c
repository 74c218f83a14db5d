/* Gives a pinned object its pointer in this process, mapping its backing file if it has one. */
#include "objtable/internal.h"

#include <fcntl.h>
#include <search.h>
#include <sys/mman.h>
#include <unistd.h>

#include "heap/view.h"

static atomic_size_t mappings;

size_t objtable_mappings(void)
{
    return mappings;
}

static int compare_pointers(const void *left, const void *right)
{
    uintptr_t first = (uintptr_t)((const struct pin *)left)->pointer;
    uintptr_t second = (uintptr_t)((const struct pin *)right)->pointer;
    return (first > second) - (first < second);
}

struct pin *pin_find_pointer(struct objtable *table, const void *pointer)
{
    const struct pin key = {.pointer = (char *)pointer};
    struct pin **found = tfind(&key, &table->pins_by_pointer, compare_pointers);
    return found ? *found : NULL;
}

/* Lays what only the log or a journal has over a private mapping. */
static int patch(struct objtable *table, const struct pin *pin, const struct object_entry *entry)
{
    size_t span = window_span(pin->size);
    if (mprotect(pin->pointer, span, PROT_READ | PROT_WRITE))
        return fail_errno("cannot map object %" PRIu64, pin->id);
    heap_file_patch(table->heap, entry->file, 0, pin->pointer, pin->size);
    int err = atomic_overlay(table, entry, pin->pointer, pin->size, 0);
    if (!err && mprotect(pin->pointer, span, PROT_READ))
        err = fail_errno("cannot map object %" PRIu64, pin->id);
    return err;
}

/* A read-only opener cannot give an object an address in the window. */
static int map_apart(struct objtable *table, struct pin *pin, const struct object *object)
{
    int fd = heap_file_open(table->heap, object->entry.file, O_RDONLY);
    if (fd < 0)
        return fd;

    bool patched = !backing_is_current(table, &object->entry);
    int flags = patched ? MAP_PRIVATE | MAP_NORESERVE : MAP_SHARED;
    int64_t length = backing_length(pin->id, fd, pin->size);
    int err = length < 0 ? (int)length : 0;
    if (!err) {
        pin->pointer = mmap(NULL, window_span(pin->size), PROT_READ, flags, fd, 0);
        if (pin->pointer == MAP_FAILED)
            err = fail_errno("cannot map object %" PRIu64, pin->id);
        else
            pin->mapped = MAPPED_APART;
    }
    close(fd);
    return err || !patched ? err : patch(table, pin, &object->entry);
}

static int map_in_window(struct objtable *table, struct pin *pin, const struct object *object)
{
    const struct object_entry *entry = &object->entry;
    bool writable = heap_writable(table->heap) && !(entry->flags & OBJECT_SEALED);
    if (!pin->size)
        return 0;
    int err = heap_file_map(table->heap, entry->file, entry->address, pin->size, writable);
    if (!err)
        pin->mapped = MAPPED_IN_WINDOW;
    return err;
}

static void unmap(struct objtable *table, struct pin *pin)
{
    if (pin->mapped == MAPPED_IN_WINDOW)
        heap_file_unmap(table->heap, (uint64_t)(pin->pointer - heap_base(table->heap)));
    else if (pin->mapped == MAPPED_APART)
        munmap(pin->pointer, window_span(pin->size));
    if (pin->held)
        heap_unpin(table->heap, pin->id | PIN_HELD);
    mappings -= pin->mapped != MAPPED_NOT;
    pin->mapped = MAPPED_NOT;
    pin->held = false;
    pin->pointer = NULL;
}

/* A forked child may have inherited the pointer to an object that went before its first call. */
static void evict_stale(struct objtable *table, const char *pointer)
{
    const struct pin *stale = pin_find_pointer(table, pointer);
    if (stale)
        pin_detach_all(table, stale->id);
}

static int map(struct objtable *table, struct pin *pin, const struct object *object)
{
    const struct object_entry *entry = &object->entry;
    if (!(entry->flags & OBJECT_FIXED)) {
        int err = heap_pin(table->heap, pin->id | PIN_HELD);
        if (err)
            return err;
        pin->held = true;
        if (entry->file)
            return map_apart(table, pin, object);
    }
    if (entry->file && -entry->address > heap_window_size(table->heap))
        return fail(ENOMEM, "object %" PRIu64 " lies beyond this process's address space", pin->id);

    pin->pointer = heap_base(table->heap) +
                   (int64_t)(entry->file ? entry->address : entry->header + LINE_SIZE);
    evict_stale(table, pin->pointer);
    if (!entry->file)
        view_changes_hands(table->heap, KIND_OBJECT, entry->header + LINE_SIZE, pin->size);
    return entry->file ? map_in_window(table, pin, object) : 0;
}

int pin_attach(struct objtable *table, struct pin *pin, const struct object *object, uint64_t size)
{
    if (!pin->attached) {
        pin->size = size;
        int err = map(table, pin, object);
        mappings += pin->mapped != MAPPED_NOT;
        if (!err && !tsearch(pin, &table->pins_by_pointer, compare_pointers))
            err = fail(ENOMEM, "no memory to pin an object");
        if (err) {
            unmap(table, pin);
            return err;
        }
    }
    pin->attached++;
    pin_close_idle_file(pin);
    return 0;
}

void pin_detach(struct objtable *table, struct pin *pin)
{
    if (--pin->attached)
        return;
    tdelete(pin, &table->pins_by_pointer, compare_pointers);
    if (pin->mapped != MAPPED_APART)
        view_changes_hands(table->heap, KIND_OBJECT,
                           (uint64_t)(pin->pointer - heap_base(table->heap)), pin->size);
    unmap(table, pin);
}

bool pin_detach_all(struct objtable *table, uint64_t id)
{
    struct pin *pin = pin_find(table, id);
    bool any = pin && pin->attached;
    for (bool gone = !pin; !gone && pin->attached; gone = pin_drop(table, pin))
        pin_detach(table, pin);
    return any;
}
