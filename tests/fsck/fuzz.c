/* Turns inputs into damage, and puts a damaged heap through its paces. */
#include "tests/fsck/fuzz.h"

#include <signal.h>
#include <sys/resource.h>

#include "cli/fsck/fsck.h"
#include "objtable/attach.h"

#define FILE_SIZE_LIMIT (64U << 20)
#define EDITS_MAX 32

enum edit_way { SET_BYTE, SET_WORD, ADD, ADD_LINES, COPY, POINT, WAYS };

struct edit {
    uint8_t type, number; /* of the record */
    uint8_t place;        /* in it */
    uint8_t way : 7, unsealed : 1;
    uint8_t operand[4];
};

struct sample fuzz_sample;
static struct snapshot snapshot;
static char directory[PATH_MAX], path[PATH_MAX];

static void clean_up(void)
{
    remove_tree(directory);
}

/* The limits keep a forged size from filling the disk. */
static void set_up(void)
{
    const char *parent = getenv("TMPDIR");
    CHECK(mkdtemp(join(directory, parent ? parent : "/tmp", "nvheap-fuzz-XXXXXX")));
    CHECK_OK(atexit(clean_up));
    CHECK_OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){FILE_SIZE_LIMIT, FILE_SIZE_LIMIT}));
    CHECK_OK(setenv("NVHEAP_ADDRESS_SPACE", "1", 1));
    sample_make(join(path, directory, "heap"), &fuzz_sample);
    snapshot_take(path, &snapshot);
}

const char *fuzz_begin(void)
{
    if (!*path)
        set_up();
    CHECK(signal(SIGXFSZ, SIG_IGN) != SIG_ERR);
    snapshot_restore(&snapshot, path);
    return path;
}

/* The superblock is left out: with a new checksum it is just another heap's. */
const struct sample_record *fuzz_pick(uint8_t type, uint8_t number)
{
    unsigned wanted = KIND_OBJECT + type % RECORD_COUNTERS;
    for (size_t i = 0;; i = (i + 1) % fuzz_sample.record_count) {
        if (fuzz_sample.records[i].type == wanted && !number--)
            return &fuzz_sample.records[i];
    }
}

static void apply(char *chunks, const struct edit *edit)
{
    const struct sample_record *record = fuzz_pick(edit->type, edit->number);
    const struct sample_record *other = fuzz_pick(edit->operand[0], edit->operand[1]);
    char *bytes = chunks + record->offset;
    uint64_t *field = (uint64_t *)(void *)bytes + edit->place % (record->length / sizeof(*field));
    switch (edit->way % WAYS) {
    case SET_BYTE:
        bytes[edit->place % record->length] = (char)edit->operand[0];
        break;
    case SET_WORD:
        memcpy((char *)field + edit->place / 128 * sizeof(edit->operand), edit->operand,
               sizeof(edit->operand));
        break;
    case ADD:
        *field += (int8_t)edit->operand[0] % 8;
        break;
    case ADD_LINES:
        *field += (int8_t)edit->operand[0] * LINE_SIZE;
        break;
    case COPY:
        other = fuzz_pick(edit->type, edit->operand[1]);
        memmove(field, chunks + other->offset + ((char *)field - bytes), sizeof(*field));
        break;
    default:
        *field = other->offset;
    }
    if (!edit->unsealed)
        record_reseal(chunks, fuzz_sample.seed, record);
}

void fuzz_edit(const char *heap, const uint8_t *data, size_t size)
{
    size_t length;
    char *chunks = file_map(IN_HEAP(heap, CHUNKS_FILE), &length);
    struct edit edit;
    for (size_t i = 0; i < size / sizeof(edit) && i < EDITS_MAX; i++) {
        memcpy(&edit, data + i * sizeof(edit), sizeof(edit));
        apply(chunks, &edit);
    }
    file_unmap(chunks, length);
}

static int read_one(const struct directory_entry *entry, void *argument)
{
    static char buffer[1 << 17];
    struct objtable *table = argument;
    if (objtable_pin(table, entry->id, NULL))
        return 0;
    (void)objtable_read(table, entry->id, buffer, sizeof(buffer), 0);
    (void)objtable_listxattr(table, entry->id, buffer, sizeof(buffer));
    (void)sample_attribute_whole(&(struct opened){.table = table}, entry->id);
    (void)objtable_unpin(table, entry->id);
    return 0;
}

static void read_all(struct opened *opened)
{
    (void)objtable_list(opened->table, OBJECT_ROOT, 0, true, read_one, opened->table);
    for (const struct sample_object *object = fuzz_sample.objects;
         object < fuzz_sample.objects + SAMPLE_OBJECTS; object++) {
        void *data;
        size_t size;
        if (S_ISDIR(object->type))
            (void)objtable_list(opened->table, object->info.id, 0, true, read_one, opened->table);
        if (!(object->flags & OBJECT_FIXED) ||
            objtable_attach(opened->table, object->path, &data, &size))
            continue;
        if (size)
            (void)((volatile const char *)data)[size - 1];
        (void)objtable_detach(opened->table, data);
    }
}

static void remove_all(struct opened *opened)
{
    for (size_t i = SAMPLE_OBJECTS; i--;) {
        const struct sample_object *object = &fuzz_sample.objects[i];
        const char *slash = strrchr(object->path, '/');
        (void)objtable_unlink(opened->table,
                              slash ? fuzz_sample.objects[object->parent].info.id : OBJECT_ROOT,
                              slash ? slash + 1 : object->path, S_ISDIR(object->type), NULL);
    }
}

int fuzz_use(const char *heap, unsigned flags)
{
    struct opened opened;
    int err = sample_open(heap, flags, &opened);
    if (err)
        return err;
    read_all(&opened);
    if (!(flags & HEAP_RDONLY)) {
        (void)sample_exercise(&opened);
        remove_all(&opened);
    }
    (void)objtable_close(opened.table);
    (void)heap_close(opened.heap);
    return 0;
}

static void expect_clean(const char *heap, const char *when)
{
    struct fsck_result result;
    CHECK_OK(fsck_run(heap, NULL, &result));
    if (result.problems)
        FAIL("not clean %s: %s", when, result.first);
}

static bool is_limit(int err)
{
    return err == -EFBIG || err == -ENOMEM || err == -ENOTSUP;
}

void fuzz_repair(const char *heap)
{
    struct fsck_result result;
    int err = fsck_run(heap, &(struct fsck_options){.action = FSCK_REPAIR, .data = true}, &result);
    if (is_limit(err))
        return;
    CHECK_OK(err);
    expect_clean(heap, "after the repair");
    err = fuzz_use(heap, 0);
    if (!is_limit(err))
        CHECK_OK(err);
    expect_clean(heap, "after use");
}
