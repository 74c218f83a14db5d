/* The simulated medium. */
#include "tests/crash/medium.h"

#include <dirent.h>
#include <limits.h>
#include <sys/mman.h>

#include "heap/shared.h"
#include "tests/c/heap_support.h"

#define SECTOR 512U
#define FILE_LIMIT (256 * MIB)
#define MARKER (MEDIA_FILE_SYSTEM - 1)

/* What a unit held at one time since it was last durable. */
struct version {
    uint64_t offset;
    bool flushed;
};

struct file {
    uint64_t id;
    bool exists, durably_exists;
    uint64_t size, durable_size, capacity;
    char *seen, *durable;
    bool used[FILE_LIMIT / BLOCK_SIZE]; /* pages that have been other than zeros */
    struct version *versions;           /* oldest first */
    char *version_bytes;
    size_t version_count, version_capacity;
};

struct medium {
    char directory[PATH_MAX];
    uint64_t unit;
    bool parent_synced;
    struct file *files;
    size_t file_count;
};

static void *resized(void *memory, size_t size)
{
    memory = realloc(memory, size ? size : 1);
    CHECK(memory);
    return memory;
}

/* Room for any file's bytes. Only the pages that are stored to cost anything. */
static char *map_zeros(void)
{
    void *bytes = mmap(NULL, FILE_LIMIT, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    CHECK(bytes != MAP_FAILED);
    return bytes;
}

static bool is_backing(const struct file *file)
{
    return file->id < MARKER;
}

static void path_of(const char *directory, uint64_t id, char path[PATH_MAX])
{
    char backing[BACKING_PATH_SIZE];
    heap_file_path(id, backing);
    const char *name = id == MEDIA_CHUNKS       ? CHUNKS_FILE
                       : id == MEDIA_LOG        ? LOG_FILE
                       : id == MEDIA_SUPERBLOCK ? SUPERBLOCK_FILE
                       : id == MARKER           ? CREATING_FILE
                                                : backing;
    CHECK(snprintf(path, PATH_MAX, "%s/%s", directory, name) < PATH_MAX);
}

static struct file *file_for(struct medium *medium, uint64_t id)
{
    for (size_t i = 0; i < medium->file_count; i++)
        if (medium->files[i].id == id)
            return &medium->files[i];
    medium->files = resized(medium->files, ++medium->file_count * sizeof *medium->files);
    medium->files[medium->file_count - 1] =
        (struct file){.id = id, .seen = map_zeros(), .durable = map_zeros()};
    return &medium->files[medium->file_count - 1];
}

static void visit_backing_files(const char *directory, void (*visit)(void *, uint64_t),
                                void *argument)
{
    char path[PATH_MAX];
    CHECK(snprintf(path, sizeof path, "%s/" OBJECTS_DIRECTORY, directory) < PATH_MAX);
    DIR *stream = opendir(path);
    uint64_t id;
    for (const struct dirent *entry; stream && (entry = readdir(stream));)
        if (heap_file_number(entry->d_name, &id))
            visit(argument, id);
    CHECK(stream ? closedir(stream) == 0 : errno == ENOENT);
}

/* ---- Following the files */

static void add_version(const struct medium *medium, struct file *file, uint64_t offset)
{
    if (file->version_count == file->version_capacity) {
        file->version_capacity = 2 * file->version_capacity + 16;
        file->versions = resized(file->versions, file->version_capacity * sizeof *file->versions);
        file->version_bytes = resized(file->version_bytes, file->version_capacity * medium->unit);
    }
    memcpy(file->version_bytes + file->version_count * medium->unit, file->seen + offset,
           medium->unit);
    file->versions[file->version_count++] = (struct version){offset, false};
}

static void set_size(struct file *file, uint64_t size)
{
    CHECK(size <= FILE_LIMIT);
    if (size > file->capacity)
        file->capacity = round_up(size, BLOCK_SIZE);
    file->size = size;
}

static void sample_page(struct medium *medium, struct file *file, uint64_t at, const char *now,
                        uint64_t count)
{
    static const char zeros[BLOCK_SIZE];
    if (memcmp(now, file->used[at / BLOCK_SIZE] ? file->seen + at : zeros, count) == 0)
        return;
    file->used[at / BLOCK_SIZE] = true;
    for (uint64_t i = 0; i < count; i += medium->unit) {
        uint64_t piece = count - i < medium->unit ? count - i : medium->unit;
        if (memcmp(now + i, file->seen + at + i, piece) != 0) {
            memcpy(file->seen + at + i, now + i, piece);
            add_version(medium, file, at + i);
        }
    }
}

/* The file is opened anew each time, since holding it would make it look in use. */
static void sample_range(struct medium *medium, struct file *file, uint64_t offset, uint64_t length)
{
    char path[PATH_MAX];
    struct stat status;
    path_of(medium->directory, file->id, path);
    int fd = open(path, O_RDONLY);
    file->exists = fd >= 0;
    if (fd < 0) {
        CHECK_EQ(errno, ENOENT);
        return;
    }
    CHECK_OK(fstat(fd, &status));
    set_size(file, (uint64_t)status.st_size);

    uint64_t end =
        offset + length < file->size ? round_up(offset + length, BLOCK_SIZE) : file->size;
    end = end < file->size ? end : file->size;
    for (uint64_t at = offset - offset % BLOCK_SIZE; at < end; at += 16 * BLOCK_SIZE) {
        char now[16 * BLOCK_SIZE];
        uint64_t count = end - at < sizeof now ? end - at : sizeof now;
        CHECK_EQ(pread(fd, now, count, (off_t)at), count);
        for (uint64_t i = 0; i < count; i += BLOCK_SIZE)
            sample_page(medium, file, at + i, now + i,
                        count - i < BLOCK_SIZE ? count - i : BLOCK_SIZE);
    }
    CHECK_OK(close(fd));
}

static void meet(void *medium, uint64_t id)
{
    file_for(medium, id);
}

void medium_sample(struct medium *medium)
{
    visit_backing_files(medium->directory, meet, medium);
    for (struct file *file = medium->files; file < medium->files + medium->file_count; file++)
        if (file->exists || file->durably_exists || !file->capacity)
            sample_range(medium, file, 0, HEAP_MAX_SIZE);
}

static bool overlaps(const struct medium *medium, const struct version *version, uint64_t offset,
                     uint64_t length)
{
    return !length ||
           (version->offset < offset + length && offset < version->offset + medium->unit);
}

static void mark_flushed(const struct medium *medium, struct file *file, uint64_t offset,
                         uint64_t length)
{
    for (size_t i = 0; i < file->version_count; i++)
        file->versions[i].flushed |= overlaps(medium, &file->versions[i], offset, length);
}

/* Makes durable the versions in a range, or if `fence` those that were flushed. */
static void settle(const struct medium *medium, struct file *file, bool fence, uint64_t offset,
                   uint64_t length)
{
    size_t kept = 0;
    for (size_t i = 0; i < file->version_count; i++) {
        const char *bytes = file->version_bytes + i * medium->unit;
        if (fence ? file->versions[i].flushed
                  : overlaps(medium, &file->versions[i], offset, length)) {
            memcpy(file->durable + file->versions[i].offset, bytes, medium->unit);
            /* With MAP_SYNC, a page that takes a store is durably part of its file. */
            if (fence && file->size > file->durable_size)
                file->durable_size = file->size;
        } else {
            memmove(file->version_bytes + kept * medium->unit, bytes, medium->unit);
            file->versions[kept++] = file->versions[i];
        }
    }
    file->version_count = kept;
    if (fence)
        return;
    file->durable_size = file->size;
    if (file->capacity > file->size) {
        memset(file->durable + file->size, 0, file->capacity - file->size);
        memset(file->seen + file->size, 0, file->capacity - file->size);
    }
}

static void note_sync(struct medium *medium, const struct media_event *event)
{
    bool all = event->file == MEDIA_FILE_SYSTEM;
    medium->parent_synced |= all || event->file == MEDIA_PARENT;
    for (struct file *file = medium->files; file < medium->files + medium->file_count; file++) {
        if (all || event->file == file->id)
            settle(medium, file, false, event->offset, event->length);
        if (all || event->file == (is_backing(file) ? MEDIA_OBJECTS : MEDIA_DIRECTORY))
            file->durably_exists = file->exists;
    }
}

void medium_note(struct medium *medium, const struct media_event *event)
{
    if (event->operation == MEDIA_SYNC) {
        note_sync(medium, event);
    } else if (event->operation == MEDIA_FENCE) {
        for (size_t i = 0; i < medium->file_count; i++)
            settle(medium, &medium->files[i], true, 0, 0);
    } else {
        /* What is about to be overwritten may reach the medium first. */
        struct file *file = file_for(medium, event->file);
        sample_range(medium, file, event->offset, event->length);
        if (event->operation == MEDIA_FLUSH)
            mark_flushed(medium, file, event->offset, event->length);
    }
}

void medium_forget_flushes(struct medium *medium)
{
    for (struct file *file = medium->files; file < medium->files + medium->file_count; file++)
        for (size_t i = 0; i < file->version_count; i++)
            file->versions[i].flushed = false;
}

struct medium *medium_create(const char *directory, bool pmem)
{
    struct medium *medium = resized(NULL, sizeof *medium);
    *medium = (struct medium){.unit = pmem ? LINE_SIZE : SECTOR};
    CHECK(snprintf(medium->directory, PATH_MAX, "%s", directory) < PATH_MAX);
    static const uint64_t fixed[] = {MARKER, MEDIA_SUPERBLOCK, MEDIA_LOG, MEDIA_CHUNKS};
    for (size_t i = 0; i < COUNT_OF(fixed); i++)
        file_for(medium, fixed[i]);
    medium_sample(medium);
    note_sync(medium, &(struct media_event){.file = MEDIA_FILE_SYSTEM});
    medium->parent_synced = access(directory, F_OK) == 0;
    return medium;
}

void medium_destroy(struct medium *medium)
{
    for (struct file *file = medium->files; file < medium->files + medium->file_count; file++) {
        CHECK_OK(munmap(file->seen, FILE_LIMIT));
        CHECK_OK(munmap(file->durable, FILE_LIMIT));
        free(file->versions);
        free(file->version_bytes);
    }
    free(medium->files);
    free(medium);
}

/* ---- Crash images */

struct dice {
    uint64_t state;
    unsigned keep; /* in sixteenths */
};

static bool keeps(struct dice *dice)
{
    return next_random(&dice->state) % 16 < dice->keep;
}

/* The length of the stretch of pages from `at` that are all used, or all not. */
static uint64_t stretch_at(const struct file *file, uint64_t at, uint64_t size)
{
    uint64_t end = at;
    while (end < size && file->used[end / BLOCK_SIZE] == file->used[at / BLOCK_SIZE])
        end += BLOCK_SIZE;
    return (end < size ? end : size) - at;
}

/* Pages that were never anything but zeros become holes, as if their reservation was lost too. */
static void write_image(const struct file *file, const char *path, const char *bytes, uint64_t size)
{
    int fd = open(path, O_RDWR | O_CREAT | O_TRUNC, 0600);
    CHECK(fd >= 0);
    CHECK_OK(ftruncate(fd, (off_t)size));
    for (uint64_t at = 0, count; at < size; at += count) {
        count = stretch_at(file, at, size);
        if (file->used[at / BLOCK_SIZE])
            CHECK_EQ(pwrite(fd, bytes + at, count, (off_t)at), count);
    }
    CHECK_OK(close(fd));
}

/* Each version is kept or lost by itself, which both drops and reorders writes. */
static void crash_file(const struct medium *medium, const struct file *file, const char *path,
                       struct dice *dice)
{
    static char *bytes;
    if (!bytes)
        bytes = map_zeros();
    for (uint64_t at = 0; at < file->capacity; at += BLOCK_SIZE)
        if (file->used[at / BLOCK_SIZE])
            memcpy(bytes + at, file->durable + at, BLOCK_SIZE);
    for (size_t i = 0; i < file->version_count; i++) {
        bool tears = medium->unit == LINE_SIZE && next_random(&dice->state) % 4 == 0;
        uint64_t step = tears ? sizeof(uint64_t) : medium->unit;
        for (uint64_t at = 0; at < medium->unit; at += step)
            if (keeps(dice))
                memcpy(bytes + file->versions[i].offset + at,
                       file->version_bytes + i * medium->unit + at, step);
    }
    write_image(file, path, bytes, keeps(dice) ? file->size : file->durable_size);
}

static void remove_if_there(const char *path)
{
    CHECK(unlink(path) == 0 || errno == ENOENT);
}

static void remove_backing_file(void *directory, uint64_t id)
{
    char path[PATH_MAX];
    path_of(directory, id, path);
    remove_if_there(path);
}

/* An image is opened in this boot, which lets emulated pmem be, but with none of its page cache. */
static void copy_boot(const char *from, const char *to)
{
    char path[PATH_MAX];
    struct resume resume = {0};
    CHECK(snprintf(path, sizeof path, "%s/" SHARED_FILE, from) < PATH_MAX);
    int fd = open(path, O_RDONLY);
    if (fd >= 0) {
        CHECK(pread(fd, &resume.boot, sizeof resume.boot, 0) >= 0);
        CHECK_OK(close(fd));
    }
    CHECK(snprintf(path, sizeof path, "%s/" SHARED_FILE, to) < PATH_MAX);
    fd = open(path, O_RDWR | O_CREAT, 0600);
    CHECK_EQ(pwrite(fd, &resume, sizeof resume, 0), sizeof resume);
    CHECK_OK(close(fd));
}

/* What recovery made, which a directory that never became a heap would not have. */
static void remove_leftovers(const char *directory)
{
    static const char *const names[] = {SHARED_FILE, PINS_FILE, OBJECTS_DIRECTORY};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        char path[PATH_MAX];
        CHECK(snprintf(path, sizeof path, "%s/%s", directory, names[i]) < PATH_MAX);
        CHECK(remove(path) == 0 || errno == ENOENT);
    }
}

void medium_crash(struct medium *medium, const char *directory, unsigned image, uint64_t seed)
{
    static const unsigned chances[] = {0, 16, 1, 8, 15};
    char path[PATH_MAX];
    CHECK(snprintf(path, sizeof path, "%s/" OBJECTS_DIRECTORY, directory) < PATH_MAX);
    CHECK((mkdir(directory, 0700) == 0 || errno == EEXIST) &&
          (mkdir(path, 0700) == 0 || errno == EEXIST));
    visit_backing_files(directory, remove_backing_file, (void *)directory);

    struct dice dice = {seed, 0};
    bool lost = !medium->parent_synced && image % 2 == 0;
    bool any = false;
    for (const struct file *file = medium->files; file < medium->files + medium->file_count;
         file++) {
        dice.keep = chances[image < 2 ? image : next_random(&dice.state) % COUNT_OF(chances)];
        path_of(directory, file->id, path);
        if (lost || !(keeps(&dice) ? file->exists : file->durably_exists)) {
            remove_if_there(path);
            continue;
        }
        crash_file(medium, file, path, &dice);
        any = true;
    }
    if (any)
        copy_boot(medium->directory, directory);
    else
        remove_leftovers(directory);
}
