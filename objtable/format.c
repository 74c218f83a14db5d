/* Seals and checks the object table's records. Nothing here touches a heap. */
#include "objtable/format.h"

#include <string.h>
#include <sys/stat.h>

#include "heap/clock.h"

/* Offsets are multiples of a line, which leaves their low bits for the kind. */
static uint64_t table_checksum(const void *record, size_t length, enum block_kind kind,
                               uint64_t seed, uint64_t offset)
{
    return checksum(seed, offset | kind, (const char *)record + sizeof(uint64_t),
                    length - sizeof(uint64_t));
}

static bool id_valid(uint64_t id)
{
    return id != 0 && id < OBJECT_ID_LIMIT;
}

bool file_type_valid(uint32_t mode)
{
    return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
           S_ISFIFO(mode) || S_ISSOCK(mode);
}

void counters_seal(struct table_counters *counters, uint64_t seed, uint64_t offset)
{
    counters->checksum = table_checksum(counters, sizeof *counters, 0, seed, offset);
}

bool counters_valid(const struct table_counters *counters, uint64_t seed, uint64_t offset)
{
    return counters->checksum == table_checksum(counters, sizeof *counters, 0, seed, offset) &&
           id_valid(counters->next_id) && id_valid(counters->next_file) &&
           counters->first_nameless < counters->next_id;
}

static bool home_valid(const struct object_header *header)
{
    const unsigned file_flags = OBJECT_MAPPABLE | OBJECT_FIXED | OBJECT_SEALED | OBJECT_ATOMIC;
    bool fixed = header->flags & OBJECT_FIXED;

    if ((header->flags & file_flags) && !S_ISREG(header->mode))
        return false;
    if ((header->flags & OBJECT_ATOMIC) && (fixed || !(header->flags & OBJECT_MAPPABLE)))
        return false;
    if (header->fixed_size > (fixed ? header->size : 0))
        return false;
    if (!(header->flags & OBJECT_MAPPABLE))
        return !header->file && !header->address &&
               !(header->flags & (OBJECT_LIVE | OBJECT_DIRECT)) &&
               (fixed || S_ISDIR(header->mode) || header->size <= OBJECT_PACKED_MAX);
    if (!id_valid(header->file))
        return false;
    if (!fixed)
        return !header->address;
    return (int64_t)header->address < 0 && header->address % BLOCK_SIZE == 0 &&
           window_span(header->fixed_size) <= -header->address;
}

static bool header_fields_valid(const struct object_header *header)
{
    return id_valid(header->id) && file_type_valid(header->mode) &&
           header->size <= OBJECT_MAX_SIZE &&
           (header->id != OBJECT_ROOT || S_ISDIR(header->mode)) && home_valid(header);
}

static struct object_header header_fields(const struct object_entry *entry)
{
    return (struct object_header){
        .id = entry->id,
        .size = entry->size,
        .file = entry->file,
        .address = entry->address,
        .fixed_size = entry->fixed_size,
        .mode = entry->mode,
        .flags = entry->flags,
        .uid = entry->uid,
        .gid = entry->gid,
        .device = entry->device,
    };
}

void object_entry_seal(struct object_entry *entry, uint64_t seed, uint64_t offset)
{
    entry->checksum = table_checksum(entry, sizeof *entry, KIND_ENTRY, seed, offset);
}

bool object_entry_valid(const struct object_entry *entry, uint64_t seed, uint64_t offset)
{
    if (entry->checksum != table_checksum(entry, sizeof *entry, KIND_ENTRY, seed, offset))
        return false;

    if (entry->journal && !takes_only_commits(entry))
        return false;

    struct object_header header = header_fields(entry);
    bool packed = !S_ISDIR(entry->mode) && !(entry->flags & OBJECT_MAPPABLE);
    return header_fields_valid(&header) && entry->header >= FIXED_AREA_END &&
           entry->header < HEAP_MAX_SIZE && entry->header % LINE_SIZE == 0 &&
           entry->capacity <= HEAP_MAX_SIZE && (!packed || entry->size <= entry->capacity) &&
           entry->atime_ns < NS_PER_SECOND && entry->mtime_ns < NS_PER_SECOND &&
           entry->ctime_ns < NS_PER_SECOND && entry->attribute_bytes <= ATTRIBUTE_NAMES_MAX;
}

uint64_t data_checksum_add(uint64_t sum, uint64_t seed, const void *bytes, size_t length)
{
    for (size_t done = 0; done < length; done += DATA_CHECKSUM_PIECE) {
        size_t piece = smaller(length - done, DATA_CHECKSUM_PIECE);
        sum = checksum(seed, sum, (const char *)bytes + done, piece);
    }
    return sum;
}

void object_header_from_entry(struct object_header *header, const struct object_entry *entry,
                              uint64_t seed)
{
    *header = header_fields(entry);
    header->checksum = table_checksum(header, sizeof *header, KIND_OBJECT, seed, entry->header);
}

bool object_header_valid(const struct object_header *header, uint64_t seed, uint64_t offset)
{
    return header->checksum == table_checksum(header, sizeof *header, KIND_OBJECT, seed, offset) &&
           header_fields_valid(header);
}

void object_entry_from_header(struct object_entry *entry, const struct object_header *header,
                              const struct block *block)
{
    *entry = (struct object_entry){
        .size = header->size,
        .mode = header->mode,
        .flags = (uint16_t)(header->flags & ~OBJECT_SEALED),
        .header = block->offset,
        .capacity = block->size - sizeof *header,
        .id = header->id,
        .uid = header->uid,
        .gid = header->gid,
        .device = header->device,
        .file = header->file,
        .address = header->address,
        .fixed_size = header->fixed_size,
    };
}

uint64_t name_position(uint64_t seed, enum block_kind kind, const char *name, size_t length)
{
    uint32_t hash = (uint32_t)checksum(seed, 0, name, length);
    return (uint64_t)kind << POSITION_KIND_SHIFT | hash * POSITION_COLLISIONS;
}

static size_t name_record_length(const struct name_record *record)
{
    return sizeof *record + record->name_length + record->value_length;
}

void name_record_seal(struct name_record *record, enum block_kind kind, uint64_t seed,
                      uint64_t offset)
{
    record->checksum = table_checksum(record, name_record_length(record), kind, seed, offset);
}

static bool link_valid(const struct name_record *record)
{
    const char *name = name_record_text(record);
    bool dots = record->name_length <= 2 && memcmp(name, "..", record->name_length) == 0;
    return !dots && !memchr(name, '/', record->name_length) && !record->value_length &&
           id_valid(record->object) && record->object != OBJECT_ROOT &&
           file_type_valid(record->type) && !(record->type & ~S_IFMT);
}

bool name_record_valid(const struct name_record *record, uint64_t available, enum block_kind kind,
                       uint64_t seed, uint64_t offset)
{
    size_t length = name_record_length(record);
    if (!record->name_length || record->value_length > ATTRIBUTE_VALUE_MAX || length > available ||
        record->checksum != table_checksum(record, length, kind, seed, offset))
        return false;

    const char *name = name_record_text(record);
    uint64_t position = name_position(seed, kind, name, record->name_length);
    return id_valid(record->owner) && record->position - position < POSITION_COLLISIONS &&
           !memchr(name, '\0', record->name_length) && (kind != KIND_NAME || link_valid(record));
}

#define HINT_MASK ((UINT64_C(1) << HINT_BITS) - 1)
#define HINT_SIGN (UINT64_C(1) << (HINT_BITS - 1))

uint64_t link_value(uint64_t name_offset, uint64_t entry_offset)
{
    uint64_t lines = entry_offset / LINE_SIZE - name_offset / LINE_SIZE;
    uint64_t hint = entry_offset && lines + HINT_SIGN <= HINT_MASK ? lines & HINT_MASK : 0;
    return name_offset | hint << HINT_SHIFT | hint >> (64 - HINT_SHIFT);
}

uint64_t link_hint(uint64_t value)
{
    uint64_t hint = (value >> HINT_SHIFT | value << (64 - HINT_SHIFT)) & HINT_MASK;
    uint64_t lines = (hint ^ HINT_SIGN) - HINT_SIGN;
    return hint ? (value & (HEAP_MAX_SIZE - LINE_SIZE)) + lines * LINE_SIZE : 0;
}

static uint64_t node_checksum(const struct index_node *node, uint64_t seed, uint64_t offset)
{
    size_t length = offsetof(struct index_node, items) + node->count * sizeof *node->items;
    return table_checksum(node, length, KIND_INDEX, seed, offset);
}

void index_node_seal(struct index_node *node, uint64_t seed, uint64_t offset)
{
    node->checksum = node_checksum(node, seed, offset);
}

bool index_node_valid(const struct index_node *node, uint64_t seed, uint64_t offset)
{
    return node->count <= INDEX_NODE_ITEMS && node->level < INDEX_MAX_LEVELS &&
           (node->count || (offset == INDEX_ROOT_OFFSET && !node->level)) &&
           node->checksum == node_checksum(node, seed, offset);
}
