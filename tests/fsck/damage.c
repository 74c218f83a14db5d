/* The damaged-heap rig: `damage DIRECTORY COUNT [FIRST_SEED]`.
 *
 * Each seed damages a copy of the sample heap in one to three ways. Whatever the damage did not
 * touch must be whole, before the repair and after it; the repair must leave a heap that checks
 * clean and can be worked in; and nothing may crash or hang. */
#include <inttypes.h>
#include <signal.h>

#include "cli/fsck/fsck.h"
#include "tests/fsck/files.h"
#include "tests/fsck/sample.h"

#define HITS_MAX 3
#define SECONDS_FOR_ONE 60

struct hit {
    const char *file;
    uint64_t start, end;
};

static struct sample sample;
static struct snapshot snapshot;
static char heap[PATH_MAX];
static struct hit hits[HITS_MAX];
static size_t hit_count;
static char story[1024]; /* of the seed at hand, for when it fails */

static void tell_story(void)
{
    (void)!write(STDERR_FILENO, story, strlen(story));
}

static void on_signal(int number)
{
    tell_story();
    signal(number, SIG_DFL);
    raise(number);
}

#define EXPECT(condition, ...) ((condition) ? (void)0 : (tell_story(), FAIL(__VA_ARGS__)))

static void note(const char *what, const char *file, uint64_t start, uint64_t end)
{
    size_t length = strlen(story);
    snprintf(story + length, sizeof(story) - length, "  %s: %s, from %" PRIu64 " to %" PRIu64 "\n",
             what, file, start, end);
    hits[hit_count++] = (struct hit){file, start, end};
}

static bool touched(const char *file, uint64_t start, uint64_t length)
{
    for (size_t i = 0; i < hit_count; i++) {
        if (strcmp(hits[i].file, file) == 0 && hits[i].start < start + length &&
            start < hits[i].end)
            return true;
    }
    return false;
}

/* Mostly metadata, with each type of record as likely as another, or damage would seldom matter. */
static const struct saved_file *aim(uint64_t *state, uint64_t *offset)
{
    if (random_next(state) % 5 == 0) {
        const struct saved_file *file = &snapshot.files[random_next(state) % snapshot.count];
        do {
            *offset = random_next(state) % file->size;
        } while (!file->used[*offset / BLOCK_SIZE]);
        return file;
    }
    unsigned type = KIND_OBJECT + random_next(state) % RECORD_SUPERBLOCK;
    const struct sample_record *record;
    do {
        record = &sample.records[random_next(state) % sample.record_count];
    } while (record->type != type);
    *offset = record->offset + random_next(state) % record->length;
    return &snapshot.files[0];
}

static void overwrite(uint64_t *state, const struct saved_file *file, uint64_t offset,
                      uint64_t unit, uint64_t count)
{
    static uint64_t bytes[4 * BLOCK_SIZE / sizeof(uint64_t)];
    static const char *const fillings[] = {"zeros", "ones", "noise", "another place's bytes"};
    uint64_t start = offset / unit * unit, length = unit * count, source;
    length = length < file->size - start ? length : file->size - start;
    unsigned filling = random_next(state) % COUNT_OF(fillings);
    for (size_t i = 0; i < COUNT_OF(bytes); i++)
        bytes[i] = filling == 0 ? 0 : filling == 1 ? UINT64_MAX : random_next(state);
    if (filling == 3 && aim(state, &source) == snapshot.files &&
        source + length <= snapshot.files->size)
        memcpy(bytes, snapshot.files->bytes + source / unit * unit, length);
    file_put(IN_HEAP(heap, file->name), start, bytes, length);
    note(fillings[filling], file->name, start, start + length);
}

static void add_stray(uint64_t *state)
{
    static char names[HITS_MAX][BACKING_PATH_SIZE];
    char *name = names[hit_count];
    if (random_next(state) % 2)
        heap_file_path(20 + random_next(state) % 100, name);
    else
        snprintf(name, BACKING_PATH_SIZE, "%s/stray", OBJECTS_DIRECTORY);
    file_put(IN_HEAP(heap, name), 0, story, random_next(state) % 2 * 100);
    note("stray", name, 0, 0);
}

static void damage_once(uint64_t *state)
{
    uint64_t offset;
    const struct saved_file *file = aim(state, &offset);
    unsigned way = random_next(state) % 20;
    if (way >= 17 && random_next(state) % 4) {
        file = &snapshot.files[random_next(state) % snapshot.count];
        offset = random_next(state) % file->size;
    }
    if (touched(file->name, file->size, 1))
        return; /* it is cut short or gone already */

    if (way < 3) {
        char byte = (char)(file->bytes[offset] ^ 1 << random_next(state) % 8);
        file_put(IN_HEAP(heap, file->name), offset, &byte, 1);
        note("a bit", file->name, offset, offset + 1);
    } else if (way < 16) {
        overwrite(state, file, offset,
                  way < 5   ? 8
                  : way < 9 ? LINE_SIZE
                            : BLOCK_SIZE,
                  way < 14 ? 1 : 2 + random_next(state) % 3);
    } else if (way == 16) {
        add_stray(state);
    } else if (way < 19) {
        CHECK_OK(truncate(IN_HEAP(heap, file->name), offset));
        note("cut", file->name, offset, UINT64_MAX);
    } else {
        CHECK_OK(unlink(IN_HEAP(heap, file->name)));
        note("removed", file->name, 0, UINT64_MAX);
    }
}

static bool entry_touched(const struct sample_object *object)
{
    return touched(CHUNKS_FILE, object->info.entry_offset, sizeof(struct object_entry));
}

static bool data_touched(const struct sample_object *object)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(object->info.file, path);
    return object->info.file
               ? touched(path, 0, object->size)
               : object->size && touched(CHUNKS_FILE, object->info.address, object->size);
}

static bool record_touched(uint64_t offset)
{
    return touched(CHUNKS_FILE, offset,
                   name_record_size((const void *)(snapshot.files->bytes + offset)));
}

static bool path_touched(const struct sample_object *object)
{
    for (; object->parent >= 0 && !record_touched(object->name);)
        object = &sample.objects[object->parent];
    return record_touched(object->name);
}

/* Either of an object's entry and header is enough for a repair. Before one, it takes the entry. */
static void expect_object(struct opened *opened, const struct sample_object *object, bool repaired)
{
    const char *when = repaired ? "after" : "before";
    bool header_touched = touched(CHUNKS_FILE, object->info.header_offset, LINE_SIZE);
    bool spared =
        !data_touched(object) && !(entry_touched(object) && (header_touched || !repaired));
    struct object_info info = {.id = object->info.id};
    bool named = objtable_resolve(opened->table, object->path, &info) == 0;
    bool whole = sample_data_whole(opened, object, object->info.id);
    bool has_attribute = sample_attribute_whole(opened, object->info.id);

    /* Damage in two places can close every way to an object until the heap is repaired. */
    if (!spared || (!repaired && (hit_count > 1 || hits->end - hits->start > BLOCK_SIZE)))
        return;
    EXPECT(whole, "\"%s\" is not whole %s the repair", object->path, when);
    EXPECT(path_touched(object) || (named && info.id == object->info.id),
           "\"%s\" is not found %s the repair", object->path, when);
    EXPECT(!object->has_attribute || record_touched(object->attribute) || has_attribute,
           "\"%s\" has no attribute %s the repair", object->path, when);
}

/* Until a repair, nobody uses a chunk that the file has only part of. */
static bool in_cut_chunk(uint64_t offset)
{
    return touched(CHUNKS_FILE, HEAP_MAX_SIZE, 1) &&
           touched(CHUNKS_FILE, round_up(offset + 1, CHUNK_SIZE) - 1, 1);
}

static void expect_the_rest_whole(struct opened *opened, bool repaired)
{
    for (size_t i = 0; i < SAMPLE_OBJECTS; i++)
        expect_object(opened, &sample.objects[i], repaired);
    for (size_t i = 0; i < SAMPLE_BLOCKS; i++) {
        const struct block *block = &sample.blocks[i];
        if (touched(CHUNKS_FILE, block->offset, block->size) ||
            (!repaired && in_cut_chunk(block->offset)))
            continue;
        struct block found;
        EXPECT(sample_block_whole(opened, &sample, i), "block %zu has changed", i);
        EXPECT(!repaired || heap_find(opened->heap, block->offset, &found) == 0,
               "block %zu is free after the repair", i);
    }
}

static bool superblocks_touched(void)
{
    return touched(SUPERBLOCK_FILE, 0, LINE_SIZE) &&
           touched(CHUNKS_FILE, SUPERBLOCK_COPY_OFFSET, LINE_SIZE);
}

static void use_damaged_heap(void)
{
    struct opened opened;
    if (sample_open(heap, HEAP_RDONLY, &opened) == 0) {
        expect_the_rest_whole(&opened, false);
        sample_close(&opened);
        return;
    }
    bool log_lost = touched(LOG_FILE, LOG_SIZE - 1, 1) ||
                    (touched(LOG_FILE, 0, 8) && touched(LOG_FILE, BLOCK_SIZE, 8));
    EXPECT(log_lost || superblocks_touched() || touched(CHUNKS_FILE, HEAP_MAX_SIZE, 1),
           "the heap does not open");
}

static void expect_clean(const char *when)
{
    struct fsck_result result;
    EXPECT(fsck_run(heap, NULL, &result) == 0, "the check %s failed", when);
    EXPECT(!result.problems, "not clean %s: %s", when, result.first);
}

/* Returns whether there was anything to repair. */
static bool try_seed(uint64_t seed)
{
    uint64_t state = seed << 32;
    snprintf(story, sizeof(story), "seed %" PRIu64 ":\n", seed);
    snapshot_restore(&snapshot, heap);
    hit_count = 0;
    for (uint64_t count = random_next(&state) % 3 ? 1 : 2 + random_next(&state) % 2; count--;)
        damage_once(&state);
    use_damaged_heap();

    struct fsck_result result;
    if (fsck_run(heap, &(struct fsck_options){.action = FSCK_REPAIR}, &result)) {
        EXPECT(superblocks_touched() && touched(CHUNKS_FILE, 0, LINE_SIZE), "the repair failed");
        return false;
    }
    EXPECT(result.repaired == (result.problems > 0), "not repaired: %s", result.first);
    expect_clean("after the repair");

    struct opened opened;
    EXPECT(sample_open(heap, 0, &opened) == 0, "the heap does not open after the repair");
    EXPECT(sample_exercise(&opened) == 0, "the heap cannot be used after the repair");
    expect_the_rest_whole(&opened, true);
    sample_close(&opened);
    expect_clean("after use");
    return result.repaired;
}

int main(int argc, char **argv)
{
    if (argc != 3 && argc != 4) {
        fprintf(stderr, "usage: %s DIRECTORY COUNT [FIRST_SEED]\n", argv[0]);
        return 2;
    }
    uint64_t count = strtoull(argv[2], NULL, 0), first = argc == 4 ? strtoull(argv[3], NULL, 0) : 1;
    remove_tree(join(heap, argv[1], "damaged.heap"));
    sample_make(heap, &sample);
    snapshot_take(heap, &snapshot);
    signal(SIGALRM, on_signal);
    signal(SIGBUS, on_signal);
    signal(SIGABRT, on_signal);

    uint64_t repaired = 0;
    for (uint64_t seed = first; seed < first + count; seed++) {
        alarm(SECONDS_FOR_ONE);
        repaired += try_seed(seed);
    }
    remove_tree(heap);
    printf("%" PRIu64 " damaged heaps, %" PRIu64 " of them repaired\n", count, repaired);
    return 0;
}
