/* Pins: a shared hash table of (object, lease) with linear probing, in the file `pins`.
 *
 * A table of n entries lies at entries n to 2n of the file, so a larger one is built beside it and
 * takes over with one store. Each step of every edit leaves a table that finds all live pins. */
#include "heap/pins.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define FIRST_ORDER 12U /* so that a table starts on a page, whatever the page size */

/* A ticket of 0 ends a search. This one belongs to nobody, and does not. */
#define NO_TICKET UINT64_MAX

struct pin {
    _Atomic uint64_t id, ticket;
};

static size_t table_bytes(uint32_t order)
{
    return sizeof(struct pin) << order;
}

static bool is_live(const struct heap *heap, uint64_t ticket)
{
    return ticket && heap->shared->leases[lease_slot(ticket)].ticket == ticket;
}

static int map_table(struct heap *heap, uint32_t order, struct pin **pins)
{
    *pins = mmap(NULL, table_bytes(order), PROT_READ | PROT_WRITE, MAP_SHARED, heap->pins_file,
                 (off_t)table_bytes(order));
    return *pins == MAP_FAILED ? fail_errno("cannot map the heap's table of pins") : 0;
}

void pins_unmap(struct heap *heap)
{
    if (heap->pins)
        (void)munmap(heap->pins, table_bytes(heap->pin_order));
    heap->pins = NULL;
    heap->pin_order = 0;
}

static void adopt_table(struct heap *heap, struct pin *pins, uint32_t order)
{
    pins_unmap(heap);
    heap->pins = pins;
    heap->pin_order = order;
}

/* Follows another process's growth. */
static int refresh(struct heap *heap)
{
    uint32_t order = heap->shared->pin_order;
    if (order == heap->pin_order)
        return 0;
    struct pin *pins = NULL;
    int err = order ? map_table(heap, order, &pins) : 0;
    if (!err)
        adopt_table(heap, pins, order);
    return err;
}

static uint64_t next_slot(uint64_t slot, uint32_t order)
{
    return (slot + 1) % (UINT64_C(1) << order);
}

static void insert(struct pin *pins, uint32_t order, uint64_t id, uint64_t ticket)
{
    uint64_t slot = scatter(id, order);
    while (pins[slot].ticket)
        slot = next_slot(slot, order);
    pins[slot].id = id;
    pins[slot].ticket = ticket;
}

/* Closes the gap by moving later entries back. A death can leave one of them there twice. */
static void erase(struct heap *heap, uint64_t hole)
{
    struct pin *pins = heap->pins;
    uint32_t order = heap->pin_order;
    uint64_t mask = (UINT64_C(1) << order) - 1;
    pins[hole].ticket = NO_TICKET;
    for (uint64_t slot = next_slot(hole, order); pins[slot].ticket; slot = next_slot(slot, order)) {
        if (((slot - scatter(pins[slot].id, order)) & mask) < ((slot - hole) & mask))
            continue;
        pins[hole].id = pins[slot].id;
        pins[hole].ticket = pins[slot].ticket;
        pins[slot].ticket = NO_TICKET;
        hole = slot;
    }
    pins[hole].ticket = 0;
    heap->shared->pin_count--;
}

static int grow(struct heap *heap, uint32_t order)
{
    errno = posix_fallocate(heap->pins_file, (off_t)table_bytes(order), (off_t)table_bytes(order));
    if (errno)
        return fail_errno("cannot reserve space for the heap's table of pins");
    struct pin *pins;
    int err = map_table(heap, order, &pins);
    if (err)
        return err;

    memset(pins, 0, table_bytes(order));
    for (uint64_t slot = 0; heap->pins && slot >> heap->pin_order == 0; slot++)
        if (heap->pins[slot].ticket)
            insert(pins, order, heap->pins[slot].id, heap->pins[slot].ticket);
    heap->shared->pin_order = order;
    adopt_table(heap, pins, order);
    return 0;
}

/* At half full, drops the pins of ended leases, and grows unless that freed a lot. */
static int make_room(struct heap *heap)
{
    if (!heap->pins)
        return grow(heap, FIRST_ORDER);
    uint64_t capacity = UINT64_C(1) << heap->pin_order;
    if (heap->shared->pin_count < capacity / 2)
        return 0;

    uint32_t count = 0;
    for (uint64_t slot = 0; slot < capacity; slot++)
        while (heap->pins[slot].ticket && !is_live(heap, heap->pins[slot].ticket))
            erase(heap, slot);
    for (uint64_t slot = 0; slot < capacity; slot++)
        count += heap->pins[slot].ticket != 0;
    heap->shared->pin_count = count;
    return count < capacity / 4 ? 0 : grow(heap, heap->pin_order + 1);
}

int pins_reserve_space(struct heap *heap)
{
    errno = posix_fallocate(heap->pins_file, 0, (off_t)(2 * table_bytes(FIRST_ORDER)));
    return errno ? fail_errno("cannot reserve space for the heap's table of pins") : 0;
}

void pins_erase(struct heap *heap)
{
    pins_unmap(heap);
    off_t size = (off_t)table_bytes(FIRST_ORDER);
    if (heap->shared->pin_order && ftruncate(heap->pins_file, 2 * size) == 0)
        (void)fallocate(heap->pins_file, FALLOC_FL_ZERO_RANGE, size, size);
}

int heap_pinners(struct heap *heap, uint64_t id)
{
    int found = refresh(heap);
    if (found || !heap->pins)
        return found;
    for (uint64_t slot = scatter(id, heap->pin_order); heap->pins[slot].ticket;
         slot = next_slot(slot, heap->pin_order)) {
        uint64_t ticket = heap->pins[slot].ticket;
        if (heap->pins[slot].id != id || !is_live(heap, ticket))
            continue;
        if (ticket == heap->ticket)
            found |= PINNED_HERE;
        else
            found |=
                PINNED_ELSEWHERE | (ticket == heap->shared->mailbox.watcher ? PINNED_BY_MOUNT : 0);
    }
    return found;
}

int heap_pin(struct heap *heap, uint64_t id)
{
    int found = heap_pinners(heap, id);
    if (found < 0 || found & PINNED_HERE)
        return found < 0 ? found : 0;
    int err = make_room(heap);
    if (err)
        return err;
    heap->shared->pin_count++; /* first, so that the count is never too low */
    insert(heap->pins, heap->pin_order, id, heap->ticket);
    return 0;
}

int heap_unpin(struct heap *heap, uint64_t id)
{
    int err = refresh(heap);
    if (err || !heap->pins)
        return err;
    for (uint64_t slot = scatter(id, heap->pin_order); heap->pins[slot].ticket;) {
        if (heap->pins[slot].id == id && heap->pins[slot].ticket == heap->ticket)
            erase(heap, slot);
        else
            slot = next_slot(slot, heap->pin_order);
    }
    return 0;
}
