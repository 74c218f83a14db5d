/* Makes and verifies the sample heap. */
#include "tests/fsck/sample.h"

#include "heap/change.h"
#include "objtable/attach.h"
#include "tests/c/clock.h"

/* More than this of an object or block is left as it comes, to keep the heap quick to copy. */
#define FILLED_MAX (80U << 10)
#define BLOCK_LIST "blocks"
#define ATTRIBUTE "user.colour"
#define ATTRIBUTE_VALUE "ultramarine"

uint64_t random_next(uint64_t *state)
{
    ++*state;
    return checksum(0, 0, state, sizeof(*state));
}

/* With one seed for every heap, no wear delay and a stopped clock, a failure can be replayed. */
ssize_t __wrap_getrandom(void *buffer, size_t length, unsigned flags);
ssize_t __wrap_getrandom(void *buffer, size_t length, unsigned flags)
{
    (void)flags;
    memset(buffer, 0x6b, length);
    return (ssize_t)length;
}

static size_t fill(char bytes[FILLED_MAX], uint64_t state, uint64_t size)
{
    size_t length = size < FILLED_MAX ? size : FILLED_MAX;
    uint64_t word = random_next(&state);
    for (size_t i = 0; i < length; i++)
        bytes[i] = (char)('A' + ((word >> i % 59) + i / 64) % 26);
    return length;
}

static uint64_t state_of(const struct sample_object *object)
{
    return checksum(0, 0, object->path, strlen(object->path));
}

int sample_open(const char *path, unsigned flags, struct opened *opened)
{
    struct heap_options options = {.flags = flags};
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    stop_clock();
    int err = heap_open(path, &options, &opened->heap);
    if (!err && (err = objtable_open(opened->heap, &opened->table)))
        (void)heap_close(opened->heap);
    return err;
}

void sample_close(struct opened *opened)
{
    CHECK_OK(objtable_close(opened->table));
    CHECK_OK(heap_close(opened->heap));
}

void sample_describe(struct sample *sample)
{
    static const struct sample_object listed[] = {
        {"docs", S_IFDIR, .parent = -1},
        {"docs/deep", S_IFDIR, .parent = 0},
        {"models", S_IFDIR, .parent = -1},
        {"many", S_IFDIR, .parent = -1},
        {"docs/readme", S_IFREG, 700, .has_attribute = true, .parent = 0},
        {"docs/large", S_IFREG, 40000, .parent = 0},
        {"docs/deep/note", S_IFREG, 100, .parent = 1},
        {"models/index", S_IFREG, 200000, OBJECT_MAPPABLE | OBJECT_FIXED, .parent = 2},
        {"models/weights", S_IFREG, 70000, OBJECT_MAPPABLE | OBJECT_FIXED, .parent = 2},
        {"models/journal", S_IFREG, 70001, OBJECT_MAPPABLE, .has_attribute = true, .parent = 2},
        {"models/huge", S_IFREG, 3 << 20, OBJECT_FIXED, .parent = 2},
        {"sealed", S_IFREG, 66000, OBJECT_MAPPABLE | OBJECT_SEALED, .parent = -1},
        {"sealed-small", S_IFREG, 300, OBJECT_SEALED, .parent = -1},
        {"link", S_IFLNK, 20, .parent = -1},
        {"fifo", S_IFIFO, .parent = -1},
    };
    memset(sample, 0, sizeof(*sample));
    memcpy(sample->objects, listed, sizeof(listed));
    for (int i = COUNT_OF(listed); i < SAMPLE_OBJECTS; i++) {
        struct sample_object *object = &sample->objects[i];
        *object = (struct sample_object){.type = S_IFREG, .size = i % 5 * 150, .parent = 3};
        snprintf(object->path, sizeof(object->path), "many/%0*d", i % 40 ? 3 : OBJECT_NAME_MAX, i);
    }
}

struct sample_object *sample_find(struct sample *sample, const char *path)
{
    for (size_t i = 0; i < SAMPLE_OBJECTS; i++) {
        if (strcmp(sample->objects[i].path, path) == 0)
            return &sample->objects[i];
    }
    FAIL("the sample has no \"%s\"", path);
}

static void make_fixed(struct opened *opened, const char *path, uint64_t size, bool mappable,
                       const void *bytes, size_t length)
{
    void *data;
    if (mappable) {
        CHECK_OK(objtable_make_mappable(opened->table, path, size, 022, &data));
    } else {
        CHECK_OK(objtable_reserve_packed(opened->table, size, &data));
        CHECK_OK(objtable_make_packed(opened->table, path, size, 022, true, data));
    }
    memcpy(data, bytes, length);
    CHECK_OK(heap_persist(opened->heap, (char *)data - heap_base(opened->heap), length));
    CHECK_OK(objtable_detach(opened->table, data));
}

static int make_file(struct opened *opened, uint64_t directory, const char *name, const void *bytes,
                     size_t length)
{
    struct object_info info;
    struct object_spec spec = {.mode = S_IFREG | 0644, .pin = true};
    int err = objtable_create(opened->table, directory, name, &spec, &info);
    if (err)
        return err;
    err = length ? objtable_write(opened->table, info.id, bytes, length, 0) : 0;
    int unpinned = objtable_unpin(opened->table, info.id);
    return err ? err : unpinned;
}

static void make_object(struct opened *opened, struct sample *sample, struct sample_object *object)
{
    static char bytes[FILLED_MAX + 1];
    size_t length = fill(bytes, state_of(object), object->size);
    bytes[length] = '\0';
    uint64_t directory = object->parent < 0 ? OBJECT_ROOT : sample->objects[object->parent].info.id;
    const char *slash = strrchr(object->path, '/'), *name = slash ? slash + 1 : object->path;
    struct object_spec spec = {.mode = object->type | 0755,
                               .target = S_ISLNK(object->type) ? bytes : NULL};

    if (object->flags & OBJECT_FIXED)
        make_fixed(opened, object->path, object->size, object->flags & OBJECT_MAPPABLE, bytes,
                   length);
    else if (S_ISREG(object->type))
        CHECK_OK(make_file(opened, directory, name, bytes, length));
    else
        CHECK_OK(objtable_create(opened->table, directory, name, &spec, NULL));

    CHECK_OK(objtable_resolve(opened->table, object->path, &object->info));
    if (object->has_attribute)
        CHECK_OK(objtable_setxattr(opened->table, object->info.id, ATTRIBUTE, ATTRIBUTE_VALUE,
                                   strlen(ATTRIBUTE_VALUE), 0));
    if (object->flags & OBJECT_SEALED)
        CHECK_OK(objtable_seal(opened->table, object->info.id));
}

static int make_block(struct opened *opened, uint64_t state, uint64_t size, struct block *block)
{
    uint64_t offset;
    int err = heap_reserve(opened->heap, KIND_ANONYMOUS, size, &offset);
    if (err)
        return err;
    size_t length = fill(heap_base(opened->heap) + offset, state, round_up(size, LINE_SIZE));
    struct change change;
    change_begin(&change, opened->heap);
    change_activate(&change, KIND_ANONYMOUS, offset, block);
    change_publish(&change, offset, length);
    block->size = round_up(size, LINE_SIZE);
    return change_commit(&change, COMMIT_DURABLE);
}

static int free_block(struct opened *opened, const struct block *block)
{
    struct change change;
    change_begin(&change, opened->heap);
    change_free(&change, KIND_ANONYMOUS, block->offset);
    return change_commit(&change, COMMIT_DURABLE);
}

int sample_exercise(struct opened *opened)
{
    static const uint64_t sizes[] = {64, 64, 64, 192, 448, 1024, 5000, 9000, 30000, 70000};
    static char bytes[FILLED_MAX];
    struct block blocks[COUNT_OF(sizes)];
    char name[] = "passing-a";
    int err = 0;
    for (size_t i = 0; !err && i < COUNT_OF(sizes); i++) {
        name[sizeof(name) - 2] = (char)('a' + i);
        err = make_block(opened, ~i, sizes[i], &blocks[i]);
        if (!err)
            err = make_file(opened, OBJECT_ROOT, name, bytes, fill(bytes, ~i, sizes[i]));
    }
    for (size_t i = 0; !err && i < COUNT_OF(sizes); i++) {
        name[sizeof(name) - 2] = (char)('a' + i);
        err = free_block(opened, &blocks[i]);
        if (!err)
            err = objtable_unlink(opened->table, OBJECT_ROOT, name, false, NULL);
    }
    return err;
}

static void make_blocks(struct opened *opened, struct sample *sample)
{
    static const uint64_t first_sizes[] = {3 << 20, 9000, 50000, 8192};
    for (size_t i = 0; i < SAMPLE_BLOCKS; i++) {
        uint64_t size = i < COUNT_OF(first_sizes) ? first_sizes[i] : i % 4 ? 64 : 320;
        CHECK_OK(make_block(opened, i, size, &sample->blocks[i]));
    }
    make_fixed(opened, BLOCK_LIST, sizeof(sample->blocks), false, sample->blocks,
               sizeof(sample->blocks));
}

bool sample_read_blocks(struct opened *opened, struct sample *sample)
{
    struct object_info info;
    return objtable_resolve(opened->table, BLOCK_LIST, &info) == 0 &&
           heap_read(opened->heap, info.address, sample->blocks, sizeof(sample->blocks)) == 0;
}

static void list_record(struct sample *sample, unsigned type, uint64_t offset, uint64_t length)
{
    CHECK(sample->record_count < SAMPLE_RECORDS_MAX);
    sample->records[sample->record_count++] = (struct sample_record){type, offset, length};
}

struct listing {
    struct sample *sample;
    const char *base;
};

static int list_block(const struct block *block, void *argument)
{
    const struct listing *listing = argument;
    struct sample *sample = listing->sample;
    const struct name_record *name = (const void *)(listing->base + block->offset);
    list_record(sample, block->kind, block->offset,
                block->kind == KIND_OBJECT ? LINE_SIZE : block->size);
    for (struct sample_object *object = sample->objects; object < sample->objects + SAMPLE_OBJECTS;
         object++) {
        if (block->kind == KIND_NAME && name->object == object->info.id)
            object->name = block->offset;
        if (block->kind == KIND_ATTRIBUTE && name->owner == object->info.id)
            object->attribute = block->offset;
    }
    return 0;
}

static void list_records(struct opened *opened, struct sample *sample)
{
    struct listing listing = {sample, heap_base(opened->heap)};
    CHECK_OK(heap_lock(opened->heap));
    for (enum block_kind kind = KIND_OBJECT; kind < KIND_COUNT; kind++)
        CHECK_OK(heap_walk(opened->heap, kind, list_block, &listing));
    heap_unlock(opened->heap);

    for (uint64_t at = 0; heap_contains(opened->heap, at, BLOCK_SIZE); at += BLOCK_SIZE) {
        const struct header *header = (const void *)(listing.base + at);
        if (!header_valid(header, sample->seed, at))
            continue;
        list_record(sample, RECORD_HEADER, at, offsetof(struct header, active));
        for (uint32_t word = 0; header->type == HEADER_RUN && word < 2; word++)
            list_record(sample, RECORD_WORD, slot_word_position(at, word), sizeof(uint64_t));
        for (uint32_t word = 0; header->type == HEADER_CHUNK && word < BLOCK_MAP_WORDS / 2; word++)
            list_record(sample, RECORD_WORD, at + BLOCK_MAP_OFFSET + word * sizeof(uint64_t),
                        sizeof(uint64_t));
    }
    list_record(sample, RECORD_WORD, CHUNK_MAP_OFFSET, sizeof(uint64_t));
    list_record(sample, RECORD_SUPERBLOCK, SUPERBLOCK_COPY_OFFSET, LINE_SIZE);
    list_record(sample, KIND_INDEX, INDEX_ROOT_OFFSET, sizeof(struct index_node));
    for (unsigned copy = 0; copy < COUNTERS_COPIES; copy++)
        list_record(sample, RECORD_COUNTERS, COUNTERS_OFFSET(copy), LINE_SIZE);
}

void sample_make(const char *path, struct sample *sample)
{
    struct opened opened;
    sample_describe(sample);
    CHECK_OK(sample_open(path, HEAP_CREATE, &opened));
    sample->seed = heap_seed(opened.heap);
    for (size_t i = 0; i < SAMPLE_OBJECTS; i++) {
        make_object(&opened, sample, &sample->objects[i]);
        if (i == SAMPLE_OBJECTS / 2)
            CHECK_OK(sample_exercise(&opened)); /* which leaves stale headers and bytes about */
    }
    make_blocks(&opened, sample);
    for (size_t i = 0; i < SAMPLE_OBJECTS; i++)
        CHECK_OK(objtable_stat(opened.table, sample->objects[i].info.id, &sample->objects[i].info));
    list_records(&opened, sample);
    sample_close(&opened);
}

bool sample_data_whole(struct opened *opened, const struct sample_object *object, uint64_t id)
{
    static char wanted[FILLED_MAX], found[FILLED_MAX];
    struct object_info info;
    if (objtable_pin(opened->table, id, &info))
        return false;
    size_t length = fill(wanted, state_of(object), object->size);
    bool whole =
        (info.mode & S_IFMT) == object->type && (S_ISDIR(info.mode) || info.size == object->size) &&
        (!length || (objtable_read(opened->table, id, found, length, 0) == (ssize_t)length &&
                     memcmp(wanted, found, length) == 0));
    return objtable_unpin(opened->table, id) == 0 && whole;
}

bool sample_attribute_whole(struct opened *opened, uint64_t id)
{
    char value[2 * sizeof(ATTRIBUTE_VALUE)] = "";
    return objtable_getxattr(opened->table, id, ATTRIBUTE, value, sizeof(value) - 1) > 0 &&
           strcmp(value, ATTRIBUTE_VALUE) == 0;
}

bool sample_block_whole(struct opened *opened, const struct sample *sample, size_t number)
{
    static char wanted[FILLED_MAX];
    const struct block *block = &sample->blocks[number];
    size_t length = fill(wanted, number, block->size);
    return heap_contains(opened->heap, block->offset, length) &&
           memcmp(heap_base(opened->heap) + block->offset, wanted, length) == 0;
}

void record_reseal(char *chunks, uint64_t seed, const struct sample_record *record)
{
    void *bytes = chunks + record->offset;
    uint64_t *first = bytes;
    switch (record->type) {
    case KIND_OBJECT:
        *first =
            checksum(seed, record->offset | KIND_OBJECT, first + 1, LINE_SIZE - sizeof(*first));
        break;
    case KIND_ENTRY:
        object_entry_seal(bytes, seed, record->offset);
        break;
    case KIND_NAME:
    case KIND_ATTRIBUTE:
        if (name_record_size(bytes) <= record->length)
            name_record_seal(bytes, record->type, seed, record->offset);
        break;
    case KIND_INDEX:
        if (((const struct index_node *)bytes)->count <= INDEX_NODE_ITEMS)
            index_node_seal(bytes, seed, record->offset);
        break;
    case RECORD_WORD:
        *first = word_make(seed, record->offset, (uint32_t)*first);
        break;
    case RECORD_HEADER: {
        struct header header = *(const struct header *)bytes;
        header_seal(&header, seed, record->offset);
        *first = header.checksum;
        break;
    }
    case RECORD_COUNTERS:
        counters_seal(bytes, seed, record->offset);
        break;
    default:
        superblock_seal(bytes);
    }
}
