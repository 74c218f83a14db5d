/* Packing, sealing and checking the records of safe pointers. */
#include "tx/safe/format.h"

#include <string.h>

#define LINK_UNIT sizeof(uint64_t)

static uint32_t prefix_checksum(const struct typed_prefix *prefix, uint64_t seed, uint64_t offset)
{
    size_t skipped = sizeof prefix->checksum;
    return (uint32_t)checksum(seed, offset + KIND_TYPED, (const char *)prefix + skipped,
                              sizeof *prefix - skipped);
}

static void put_number(uint8_t bytes[5], uint64_t number)
{
    memcpy(bytes, &number, 5);
}

static uint64_t get_number(const uint8_t bytes[5])
{
    uint32_t low;
    memcpy(&low, bytes, sizeof low);
    return (uint64_t)bytes[4] << 32 | low;
}

void typed_pack(const struct typed *typed, uint64_t seed, struct typed_prefix *prefix)
{
    bool live = typed->state == TYPED_LIVE;
    prefix->type = typed->type;
    prefix->serial = typed->serial;
    put_number(prefix->size, typed->size);
    put_number(prefix->count, live ? typed->references : typed->previous / LINK_UNIT);
    put_number(prefix->next, live ? 0 : typed->next / LINK_UNIT);
    prefix->state = typed->state;
    prefix->checksum = prefix_checksum(prefix, seed, typed->offset);
}

bool typed_unpack(const struct typed_prefix *prefix, uint64_t seed, uint64_t offset,
                  struct typed *typed)
{
    bool live = prefix->state == TYPED_LIVE;
    *typed = (struct typed){.offset = offset,
                            .state = prefix->state,
                            .type = prefix->type,
                            .serial = prefix->serial,
                            .size = get_number(prefix->size),
                            .references = live ? get_number(prefix->count) : 0,
                            .previous = live ? 0 : get_number(prefix->count) * LINK_UNIT,
                            .next = get_number(prefix->next) * LINK_UNIT};
    return prefix->state >= TYPED_LIVE && prefix->state <= TYPED_ROOT && typed->size &&
           prefix->checksum == prefix_checksum(prefix, seed, offset);
}

uint64_t list_head(enum typed_state state, uint32_t hash)
{
    if (state == TYPED_TYPE)
        return LISTS_OFFSET + hash % TYPE_LISTS * sizeof(uint64_t);
    if (state == TYPED_ROOT)
        return ROOT_LISTS_OFFSET + hash % ROOT_LISTS * sizeof(uint64_t);
    return (state == TYPED_WAITING ? WAITING_LISTS_OFFSET : DYING_LISTS_OFFSET) +
           hash % WORK_LISTS * LINE_SIZE;
}

uint32_t name_hash(const char *name)
{
    uint32_t hash = (uint32_t)checksum(0, 0, name, strlen(name));
    return hash ? hash : 1;
}

static uint64_t record_sum(const struct typed *typed, const void *record, uint64_t seed)
{
    return checksum(seed, typed_data(typed), (const uint64_t *)record + 1,
                    typed->size - sizeof(uint64_t));
}

void typed_record_seal(const struct typed *typed, void *record, uint64_t seed)
{
    *(uint64_t *)record = record_sum(typed, record, seed);
}

bool type_layout_valid(const struct type_record *type)
{
    uint64_t end = 0;
    for (const struct type_pointer *one = type->pointers; one < type->pointers + type->count;
         one++) {
        if (one->offset < end || one->offset % sizeof(uint64_t) || one->weak > 1)
            return false;
        end = one->offset + pointer_size(one);
    }
    return type->size && end <= type->size && (!type->count || type->size % sizeof(uint64_t) == 0);
}

bool typed_record_valid(const struct typed *typed, const void *record, uint64_t seed)
{
    const struct type_record *type = record;
    bool is_type = typed->state == TYPED_TYPE;
    uint64_t name = is_type ? sizeof *type : sizeof(struct root_record);
    if (typed->size <= name || typed->size > RECORD_SIZE_MAX ||
        type->checksum != record_sum(typed, record, seed))
        return false;
    if (is_type)
        name += (uint64_t)type->count * sizeof *type->pointers;
    if (typed->size <= name || typed->size - name > RECORD_NAME_MAX + 1)
        return false;

    const char *text = (const char *)record + name;
    return strnlen(text, typed->size - name) == typed->size - name - 1 &&
           name_hash(text) == typed->type && (!is_type || type_layout_valid(type));
}
