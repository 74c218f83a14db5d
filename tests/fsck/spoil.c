/* A damaged heap for each row of fsck's table of problems.
 *
 *     spoil --codes           lists the table: each code, and "safe", "lossy" or "none"
 *     spoil CODE HEAP         makes the sample heap and gives it that problem; "none" gives it none
 *     spoil --verify HEAP     uses the heap, then lists what of the sample is not whole
 *     spoil --roots HEAP      lists the roots of safe pointers, with what each leads to */
#include "cli/fsck/problems.h"
#include "heap/change.h"
#include "heap/log.h"
#include "tests/fsck/files.h"
#include "tests/fsck/sample.h"
#include "tests/fsck/spoil_typed.h"

static struct sample sample;
static const char *heap;
static char *chunks;

static struct sample_object *object(const char *path)
{
    return sample_find(&sample, path);
}

static void garble(uint64_t offset, size_t length)
{
    memset(chunks + offset, 0x5a, length);
}

static void garble_file(const char *name, uint64_t offset)
{
    file_put(IN_HEAP(heap, name), offset, "not what was here", 16);
}

static char *numbered(uint64_t file)
{
    static char path[PATH_MAX];
    char name[BACKING_PATH_SIZE];
    heap_file_path(file, name);
    return join(path, heap, name);
}

static struct object_entry *entry(const char *path)
{
    return (void *)(chunks + object(path)->info.entry_offset);
}

static void seal_entry(struct object_entry *changed)
{
    object_entry_seal(changed, sample.seed, (char *)changed - chunks);
    object_header_from_entry((void *)(chunks + changed->header), changed, sample.seed);
}

static struct name_record *name(const char *path)
{
    return (void *)(chunks + object(path)->name);
}

static void seal_name(struct name_record *changed)
{
    name_record_seal(changed, KIND_NAME, sample.seed, (char *)changed - chunks);
}

static uint64_t extent_of(uint64_t offset)
{
    for (offset -= offset % BLOCK_SIZE;
         !header_valid((const void *)(chunks + offset), sample.seed, offset);)
        offset -= BLOCK_SIZE;
    return offset;
}

static void set_word(uint64_t position, uint32_t mask, uint32_t bits)
{
    uint64_t *word = (void *)(chunks + position);
    *word = word_make(sample.seed, position, ((uint32_t)*word & ~mask) | bits);
}

static void set_slot(uint64_t offset, bool active)
{
    uint64_t run = extent_of(offset);
    uint32_t slot = (offset - run - LINE_SIZE) / ((const struct header *)(chunks + run))->size;
    uint32_t bit = 1U << slot % RUN_WORD_SLOTS;
    set_word(slot_word_position(run, slot / RUN_WORD_SLOTS), bit, active ? bit : 0);
}

/* Makes a block that nothing points to. */
static uint64_t leak(enum block_kind kind, uint64_t size)
{
    struct opened opened;
    struct change change;
    uint64_t offset;
    CHECK_OK(sample_open(heap, 0, &opened));
    change_begin(&change, opened.heap);
    change_allocate(&change, kind, size, &offset);
    CHECK_OK(change_commit(&change, COMMIT_DURABLE));
    sample_close(&opened);
    memset(chunks + offset, 0, size);
    return offset;
}

/* Leaves the log open, in an epoch of its own. */
static uint64_t open_log(enum log_mode mode)
{
    uint64_t epoch = 1000, anchor = anchor_make(sample.seed, epoch, mode);
    for (uint64_t at = 0; at < LOG_RECORDS_OFFSET; at += BLOCK_SIZE)
        file_put(IN_HEAP(heap, LOG_FILE), at, &anchor, sizeof(anchor));
    return epoch;
}

/* A second record, which says that the missing first one was durable. */
static void hide_a_record(void)
{
    uint64_t offset = LOG_RECORDS_OFFSET + LINE_SIZE;
    struct log_record record = {.sequence = 2, .length = sizeof(record), .durable = LINE_SIZE};
    record.checksum =
        record_checksum(&record, sample.seed, log_position(open_log(LOG_DISK), offset));
    file_put(IN_HEAP(heap, LOG_FILE), offset, &record, sizeof(record));
}

static void interrupt_a_repair(void)
{
    struct fsck_result result;
    garble(object("models/index")->info.header_offset, LINE_SIZE);
    CHECK_OK(fsck_run(heap, &(struct fsck_options){.action = FSCK_REPAIR}, &result));
    CHECK_OK(rename(IN_HEAP(heap, UNDO_FILE), IN_HEAP(heap, REPAIRING_FILE)));
}

static void spoil_heap(enum problem_id problem)
{
    uint64_t anonymous_run = extent_of(sample.blocks[SAMPLE_BLOCKS - 1].offset);
    uint64_t name_run = extent_of(object("docs")->name);
    switch (problem) {
    case PROBLEM_REPAIR_INTERRUPTED:
        interrupt_a_repair();
        break;
    case PROBLEM_UNDO_DAMAGED:
        interrupt_a_repair();
        garble_file(REPAIRING_FILE, 100);
        break;
    case PROBLEM_SUPERBLOCK:
        garble_file(SUPERBLOCK_FILE, 0);
        break;
    case PROBLEM_SUPERBLOCK_COPY:
        garble(SUPERBLOCK_COPY_OFFSET, BLOCK_SIZE);
        break;
    case PROBLEM_VOLATILE_FILE:
        CHECK_OK(unlink(IN_HEAP(heap, PINS_FILE)));
        CHECK_OK(mkdir(IN_HEAP(heap, PINS_FILE), 0700));
        break;
    case PROBLEM_LOG_ANCHOR:
        garble_file(LOG_FILE, BLOCK_SIZE);
        break;
    case PROBLEM_LOG_LOST:
        CHECK_OK(unlink(IN_HEAP(heap, LOG_FILE)));
        break;
    case PROBLEM_LOG_RECORD:
        hide_a_record();
        break;
    case PROBLEM_WEAK_MODE:
        open_log(LOG_PROCESS);
        break;
    case PROBLEM_CHUNKS_SHORT:
        CHECK_OK(truncate(IN_HEAP(heap, CHUNKS_FILE), sample.blocks[0].offset + (1 << 20)));
        break;
    case PROBLEM_CHUNK_MAP:
        garble(CHUNK_MAP_OFFSET, BLOCK_SIZE);
        break;
    case PROBLEM_CHUNK_HEADER:
        garble(0, LINE_SIZE);
        break;
    case PROBLEM_BLOCK_MAP:
        garble(BLOCK_MAP_OFFSET, BLOCK_MAP_WORDS * sizeof(uint64_t));
        break;
    case PROBLEM_SLOT_MAP:
        garble(slot_word_position(name_run, 0), RUN_WORDS * sizeof(uint64_t));
        break;
    case PROBLEM_SLOT_MAP_ANONYMOUS:
        garble(slot_word_position(anonymous_run, 0), RUN_WORDS * sizeof(uint64_t));
        break;
    case PROBLEM_HEADER:
        garble(extent_of(object("docs")->info.header_offset), LINE_SIZE);
        garble(extent_of(object("docs/large")->info.header_offset), LINE_SIZE);
        garble(extent_of(object("models/huge")->info.header_offset), LINE_SIZE);
        garble(name_run, LINE_SIZE);
        break;
    case PROBLEM_HEADER_UNKNOWN:
        garble(anonymous_run, LINE_SIZE);
        break;
    case PROBLEM_SPACE_UNKNOWN:
        garble(BLOCK_MAP_OFFSET + (BLOCK_MAP_WORDS - 1) * sizeof(uint64_t), sizeof(uint64_t));
        garble(CHUNK_SIZE - 100, 10);
        break;
    default:
        FAIL("no fixture for \"%s\"", problems[problem].code);
    }
}

static void spoil_objects(enum problem_id problem)
{
    const struct object_info *readme = &object("docs/readme")->info;
    const struct object_info *large = &object("docs/large")->info;
    uint64_t offset;
    switch (problem) {
    case PROBLEM_FLIPPED_BIT:
        entry("docs/readme")->mtime ^= 4;
        chunks[object("docs/large")->name + sizeof(struct name_record)] ^= 1;
        break;
    case PROBLEM_MARKED_FREE:
        set_slot(readme->entry_offset, false);
        set_word(CHUNK_MAP_OFFSET, ~3U, 0);
        break;
    case PROBLEM_LEAK:
        leak(KIND_ENTRY, sizeof(struct object_entry));
        leak(KIND_OBJECT, 20032);
        break;
    case PROBLEM_OBJECT_HEADER:
        garble(object("models/index")->info.header_offset, LINE_SIZE);
        break;
    case PROBLEM_PACKED_HEADER:
        garble(readme->header_offset, LINE_SIZE);
        break;
    case PROBLEM_OBJECT_MISPLACED:
        offset = extent_of(large->header_offset);
        garble(offset, LINE_SIZE);
        for (uint64_t block = offset / BLOCK_SIZE;
             block * BLOCK_SIZE < large->address + large->size; block++)
            set_word(BLOCK_MAP_OFFSET + block / MAP_WORD_UNITS * sizeof(uint64_t),
                     3U << block % MAP_WORD_UNITS * 2, 0);
        break;
    case PROBLEM_DATA_LOST:
        CHECK_OK(truncate(IN_HEAP(heap, CHUNKS_FILE), object("models/huge")->info.address + 1000));
        break;
    case PROBLEM_ENTRY:
        garble(readme->entry_offset, sizeof(struct object_entry));
        garble(object("docs")->info.entry_offset, LINE_SIZE);
        garble(object("models/index")->info.entry_offset, LINE_SIZE);
        garble(object("link")->info.entry_offset, LINE_SIZE);
        break;
    case PROBLEM_ENTRY_DUPLICATE:
        offset = leak(KIND_ENTRY, sizeof(struct object_entry));
        memcpy(chunks + offset, entry("docs/readme"), sizeof(struct object_entry));
        seal_entry((void *)(chunks + offset));
        break;
    case PROBLEM_DATA_UNOWNED:
    case PROBLEM_NAME_DANGLING:
        garble(large->entry_offset, LINE_SIZE);
        garble(large->header_offset, LINE_SIZE);
        break;
    case PROBLEM_LINK_TARGET:
        garble(object("link")->info.address, 4);
        break;
    case PROBLEM_OBJECTS_DIRECTORY:
        remove_tree(IN_HEAP(heap, OBJECTS_DIRECTORY));
        CHECK_OK(mkfifo(IN_HEAP(heap, OBJECTS_DIRECTORY), 0600));
        break;
    case PROBLEM_FILE_MISSING:
        CHECK_OK(unlink(numbered(object("models/index")->info.file)));
        break;
    case PROBLEM_FILE_SHORT:
        CHECK_OK(truncate(numbered(object("models/index")->info.file), 1000));
        break;
    case PROBLEM_FILE_SHARED:
        entry("models/weights")->file = entry("models/index")->file;
        seal_entry(entry("models/weights"));
        break;
    case PROBLEM_FILE_STRAY:
        file_put(numbered(5000), 0, "far beyond", 10);
        file_put(IN_HEAP(heap, OBJECTS_DIRECTORY "/copy"), 0, "foreign", 7);
        break;
    case PROBLEM_FILE_STRAY_EMPTY:
        file_put(numbered(5000), 0, "", 0);
        break;
    case PROBLEM_JOURNAL:
        entry("models/journal")->flags |= OBJECT_ATOMIC;
        entry("models/journal")->journal = 5000;
        seal_entry(entry("models/journal"));
        break;
    case PROBLEM_WINDOW_OVERLAP:
        entry("models/weights")->address = entry("models/index")->address;
        seal_entry(entry("models/weights"));
        break;
    case PROBLEM_SEAL:
        file_put(numbered(object("sealed")->info.file), 65999, "?", 1);
        garble(object("sealed-small")->info.address, 1);
        break;
    default:
        spoil_heap(problem);
    }
}

static void spoil(enum problem_id problem)
{
    switch (problem) {
    case PROBLEM_NAME_RECORD:
    case PROBLEM_UNNAMED:
    case PROBLEM_NAMES_LOST:
        garble(object("docs/large")->name, LINE_SIZE);
        break;
    case PROBLEM_NAME_IMPOSSIBLE:
        name("docs/large")->owner = object("docs/readme")->info.id;
        seal_name(name("docs/large"));
        break;
    case PROBLEM_NAME_TYPE:
        name("docs/large")->type = S_IFSOCK;
        seal_name(name("docs/large"));
        break;
    case PROBLEM_DIRECTORY_LOST:
        garble(object("docs")->info.entry_offset, LINE_SIZE);
        garble(object("docs")->info.header_offset, LINE_SIZE);
        break;
    case PROBLEM_DIRECTORY_LOOP:
        name("docs/deep")->owner = object("docs/deep")->info.id;
        seal_name(name("docs/deep"));
        break;
    case PROBLEM_ATTRIBUTES_LOST:
        garble(object("docs/readme")->attribute, LINE_SIZE);
        break;
    case PROBLEM_COUNTS:
        entry("docs")->links = 9;
        seal_entry(entry("docs"));
        break;
    case PROBLEM_NAMELESS_LIST:
        for (unsigned copy = 0; copy < COUNTERS_COPIES; copy++) {
            struct table_counters *counters = (void *)(chunks + COUNTERS_OFFSET(copy));
            counters->first_nameless = object("docs/readme")->info.id;
            counters_seal(counters, sample.seed, COUNTERS_OFFSET(copy));
        }
        break;
    case PROBLEM_COUNTERS:
        garble(COUNTERS_OFFSET(0), COUNTERS_COPIES * BLOCK_SIZE);
        break;
    case PROBLEM_INDEX:
        garble(INDEX_ROOT_OFFSET, BLOCK_SIZE);
        break;
    default:
        spoil_objects(problem);
    }
}

/* Using the heap first shows whether anything that is in use has been taken for free. */
static void verify(void)
{
    struct opened opened;
    sample_describe(&sample);
    CHECK_OK(sample_open(heap, 0, &opened));
    CHECK_OK(sample_exercise(&opened));
    for (const struct sample_object *one = sample.objects; one < sample.objects + SAMPLE_OBJECTS;
         one++) {
        struct object_info info;
        if (objtable_resolve(opened.table, one->path, &info) ||
            !sample_data_whole(&opened, one, info.id))
            puts(one->path);
        else if (one->has_attribute && !sample_attribute_whole(&opened, info.id))
            printf("the attribute of %s\n", one->path);
    }
    CHECK(sample_read_blocks(&opened, &sample));
    for (size_t i = 0; i < SAMPLE_BLOCKS; i++) {
        struct block block;
        if (!sample_block_whole(&opened, &sample, i) ||
            heap_find(opened.heap, sample.blocks[i].offset, &block))
            printf("block %zu\n", i);
    }
    sample_close(&opened);
}

int main(int argc, char **argv)
{
    static const char *const costs[] = {"safe", "lossy", "none"};
    if (argc == 2 && strcmp(argv[1], "--codes") == 0) {
        for (size_t i = 0; i < PROBLEM_COUNT; i++)
            printf("%s %s\n", problems[i].code, costs[problems[i].cost]);
        return 0;
    }
    CHECK(argc == 3);
    heap = argv[2];
    if (strcmp(argv[1], "--verify") == 0) {
        verify();
        return 0;
    }

    if (strcmp(argv[1], "--roots") == 0) {
        print_roots(heap);
        return 0;
    }

    size_t size;
    sample_make(heap, &sample);
    chunks = file_map(IN_HEAP(heap, CHUNKS_FILE), &size);
    for (enum problem_id problem = 0; problem < PROBLEM_COUNT; problem++) {
        if (strcmp(argv[1], problems[problem].code) == 0) {
            if (problem >= PROBLEM_TYPED_PREFIX && problem <= PROBLEM_TYPED_LISTS)
                spoil_typed(heap, problem);
            else
                spoil(problem);
            return 0;
        }
    }
    CHECK(strcmp(argv[1], "none") == 0);
    return 0;
}
