/* Types: a program's descriptions, their records in the heap, and a handle's copies of those. */
#include <stdlib.h>
#include <string.h>

#include "tx/safe/internal.h"

static_assert(sizeof(nvh_strong) == 8 && sizeof(nvh_weak) == 16,
              "as NVH_STRONG and NVH_WEAK have it");
static_assert(TYPE_POINTERS_MAX == NVH_TYPE_POINTERS_MAX, "the public limit");

static int out_of_memory(void)
{
    return fail(ENOMEM, "no memory for a type");
}

/* ---- The copies. They are only ever added, so readers take no lock. */

static struct known_type *search(struct known_type *known, uint32_t hash)
{
    while (known && known->hash != hash)
        known = known->next;
    return known;
}

/* Takes over `record`. */
static int remember(struct safe *safe, uint32_t hash, struct type_record *record,
                    struct known_type **known)
{
    struct known_type *new = calloc(1, sizeof *new);
    if (!new) {
        free(record);
        return out_of_memory();
    }
    new->record = record;
    new->hash = hash;
    for (uint32_t i = 0; i < record->count; i++)
        new->has_strong |= !record->pointers[i].weak;

    _Atomic(struct known_type *) *head = &safe->types[hash % TYPE_LISTS];
    new->next = *head;
    while (!(*known = search(new->next, hash))) {
        if (atomic_compare_exchange_weak(head, &new->next, new)) {
            *known = new;
            return 0;
        }
    }
    free(record);
    free(new);
    return 0;
}

void types_forget(struct safe *safe)
{
    for (uint32_t i = 0; i < TYPE_LISTS; i++) {
        for (struct known_type *known = safe->types[i], *next; known; known = next) {
            next = known->next;
            free((void *)known->record);
            free(known);
        }
    }
}

/* Finds a type among the copies, or else in the heap. TYPED_ABSENT if it is in neither. */
static int type_find(struct access *access, uint32_t hash, struct known_type **known)
{
    *known = search(access->safe->types[hash % TYPE_LISTS], hash);
    if (*known)
        return 0;

    struct typed typed = list_start(TYPED_TYPE, hash);
    int result;
    do
        result = list_advance(access, &typed);
    while (!result && typed.type != hash);
    if (result)
        return result;
    if (typed.size > RECORD_SIZE_MAX)
        return damage_at(access, typed.offset);

    struct type_record *record = malloc(typed.size);
    result = record ? record_read(access, &typed, record) : out_of_memory();
    if (!result)
        return remember(access->safe, hash, record, known);
    free(record);
    return result;
}

int type_of(struct access *access, const struct typed *typed, const struct known_type **type)
{
    struct known_type *known;
    int result = type_find(access, typed->type, &known);
    *type = known;
    if (result != TYPED_ABSENT)
        return result;
    return fail(EUCLEAN,
                "the heap has lost the type of the object at offset %#zx; register it again",
                (size_t)typed_data(typed));
}

int type_registered(struct access *access, const struct nvh_type *type,
                    const struct known_type **known)
{
    if (!type->name)
        return check_name(NULL, "a type");
    uint32_t hash = name_hash(type->name);
    *known = search(access->safe->types[hash % TYPE_LISTS], hash);
    if (*known && (*known)->registered && (*known)->record->size == type->size &&
        strcmp(type_name((*known)->record), type->name) == 0)
        return 0;
    return fail(EINVAL, "this type \"%s\" has not been given to nvh_safe_register", type->name);
}

static const char *name_for_message(struct access *access, uint32_t hash)
{
    struct known_type *known;
    return type_find(access, hash, &known) ? "(not registered)" : type_name(known->record);
}

int type_require(struct access *access, const struct typed *typed, uint32_t wanted)
{
    if (!wanted || typed->type == wanted)
        return 0;
    const char *found = name_for_message(access, typed->type);
    const char *needed = name_for_message(access, wanted);
    return fail(EPROTOTYPE, "the object is of type \"%s\", where \"%s\" is needed", found, needed);
}

const struct type_pointer *type_pointer_from(const struct type_record *type, uint64_t offset)
{
    uint32_t low = 0, high = type->count;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        if (type->pointers[middle].offset + pointer_size(&type->pointers[middle]) <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low < type->count ? &type->pointers[low] : NULL;
}

/* ---- Registering */

struct registration {
    struct typed typed;
    struct type_record *record;
    struct known_type *known; /* the heap's, if it had one */
};

static bool is_weak(const struct nvh_field *field)
{
    return field->flags & NVH_FIELD_WEAK;
}

static int count_pointers(const struct nvh_type *type, uint32_t *count)
{
    int err = check_name(type->name, "a type");
    if (err)
        return err;
    if (!type->size || type->size > UINT32_MAX || (type->field_count && !type->fields))
        return fail(EINVAL, "type \"%s\" needs its fields, and a size above 0 and below 4 GiB",
                    type->name);
    *count = 0;
    for (size_t i = 0; i < type->field_count; i++) {
        const struct nvh_field *field = &type->fields[i];
        if (field->target && (err = check_name(field->target, "a pointer's type")))
            return err;
        if (field->flags & ~NVH_FIELD_WEAK)
            return fail(EINVAL, "field %zu of type \"%s\" has unknown flags %#x", i, type->name,
                        field->flags);
        if (field->count > TYPE_POINTERS_MAX - *count)
            return fail(E2BIG,
                        "type \"%s\" has more than %u pointers; make an array of a smaller one",
                        type->name, TYPE_POINTERS_MAX);
        size_t length = field->count * (is_weak(field) ? sizeof(nvh_weak) : sizeof(nvh_strong));
        if (!length || field->offset > type->size || length > type->size - field->offset)
            return fail(EINVAL, "field %zu of type \"%s\" is empty, or lies outside it", i,
                        type->name);
        *count += (uint32_t)field->count;
    }
    return 0;
}

static int compare_pointers(const void *left, const void *right)
{
    const struct type_pointer *one = left, *other = right;
    return (one->offset > other->offset) - (one->offset < other->offset);
}

/* The record is the same however the program ordered or grouped its fields. */
static int describe(const struct nvh_type *type, struct registration *registration)
{
    uint32_t count;
    int err = count_pointers(type, &count);
    if (err)
        return err;
    size_t name_size = strlen(type->name) + 1;
    size_t size = sizeof(struct type_record) + count * sizeof(struct type_pointer) + name_size;
    struct type_record *record = registration->record = calloc(1, size);
    if (!record)
        return out_of_memory();
    registration->typed =
        (struct typed){.state = TYPED_TYPE, .type = name_hash(type->name), .size = size};

    record->size = (uint32_t)type->size;
    for (size_t i = 0; i < type->field_count; i++) {
        const struct nvh_field *field = &type->fields[i];
        struct type_pointer pointer = {(uint32_t)field->offset, is_weak(field),
                                       field->target ? name_hash(field->target) : 0};
        for (size_t j = 0; j < field->count; j++, pointer.offset += pointer_size(&pointer))
            record->pointers[record->count++] = pointer;
    }
    qsort(record->pointers, count, sizeof *record->pointers, compare_pointers);
    memcpy(record->pointers + count, type->name, name_size);
    if (type_layout_valid(record))
        return 0;
    return fail(EINVAL, "the pointers of type \"%s\" overlap, or are not aligned to 8 bytes",
                type->name);
}

static int compare(const struct type_record *ours, const struct type_record *stored)
{
    const char *name = type_name(ours);
    if (strcmp(name, type_name(stored)) != 0)
        return fail(EEXIST,
                    "the name \"%s\" has the same hash as the heap's type \"%s\"; change it", name,
                    type_name(stored));
    if (ours->size != stored->size || ours->count != stored->count)
        return fail(EPROTOTYPE,
                    "type \"%s\" has %u bytes and %u pointers, but the heap's has %u and %u", name,
                    ours->size, ours->count, stored->size, stored->count);
    for (uint32_t i = 0; i < ours->count; i++)
        if (memcmp(&ours->pointers[i], &stored->pointers[i], sizeof *ours->pointers) != 0)
            return fail(EPROTOTYPE,
                        "the pointer at offset %u of type \"%s\" differs from the heap's in its "
                        "place, strength or target",
                        ours->pointers[i].offset, name);
    return 0;
}

static int store_or_compare(nvh_tx *tx, void *argument)
{
    struct registration *registration = argument;
    struct typed *typed = &registration->typed;
    struct access access;
    int err = access_begin(tx, &access);
    if (!err && !(err = type_find(&access, typed->type, &registration->known)))
        return compare(registration->record, registration->known->record);
    if (err != TYPED_ABSENT)
        return err;
    if (!heap_writable(access.handle->heap))
        return fail(EROFS, "%s has no type \"%s\", and is open read-only",
                    heap_path(access.handle->heap), type_name(registration->record));

    err = typed_allocate(&access, typed);
    if (!err)
        err = record_write(&access, typed, registration->record);
    return err ? err : list_push(&access, typed, typed->type);
}

int nvh_safe_register(nvh_heap *heap, const struct nvh_type *type)
{
    struct safe *safe;
    int err = type ? outside_transaction(heap, __func__, &safe) : null_argument(__func__);
    if (err)
        return err;

    /* Damage that stops this must not keep a program from the rest of its data. */
    if (heap_writable(heap->heap) && !atomic_exchange(&safe->collected, true))
        (void)destroy_all_due(heap);

    struct registration registration = {0};
    err = describe(type, &registration);
    if (!err)
        err = nvh_transact(heap, store_or_compare, &registration);
    if (err || registration.known)
        free(registration.record);
    else
        err = remember(safe, registration.typed.type, registration.record, &registration.known);
    if (!err)
        registration.known->registered = true;
    return err;
}
