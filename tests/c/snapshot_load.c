/* A load whose state shows whether a copy of its heap was taken at one instant.
 *
 *   snapshot_load make HEAP
 *   snapshot_load ballast HEAP MEBIBYTES
 *   snapshot_load run HEAP LEDGER WORKER STEPS [MOUNT]
 *   snapshot_load check HEAP WORKERS [mounted]
 *
 * A worker takes numbered steps of eight kinds in turn. Each leaves its number in one of the kind's
 * slots, so the highest number in a copy says what every slot must hold. Transactions also move
 * money between accounts that all workers share. A worker notes each step in the ledger once it is
 * acknowledged, and its successor takes the next one again.
 *
 * `check` prints each worker's highest step, and then how many anonymous blocks are linked. */
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <nvheap.h>

#include "tests/c/check.h"

#define PAGE ((size_t)4096)
#define WORKERS 4
#define SLOTS 8
#define BANK_SIZE ((size_t)3 << 20)
#define BANK_PAGES (BANK_SIZE / PAGE)
#define PAGE_WORDS (PAGE / sizeof(uint64_t))
#define ATOMIC_SIZE (40 * PAGE)
#define MOST_BYTES ((size_t)5 << 19)

enum kind { TRANSFER, LINK, NAME, PERSIST, FLUSH, REPLACE, OVERWRITE, COMMIT, KINDS };

#define CYCLE ((uint64_t)KINDS * SLOTS)

/* In each bank, a page's first word is an account. These words of the first pages are slots. */
enum word { WORD_TRANSFER = 8, WORD_LINK = 16, WORD_TRASH = 24, WORD_RAW = 32 };

static nvh_heap *heap;
static uint64_t *packed, *mappable;
static unsigned worker;
static const char *mount_point;
static uint64_t buffer[MOST_BYTES / sizeof(uint64_t)];

static uint64_t mix(uint64_t number)
{
    number = (number + worker * UINT64_C(1000003)) * UINT64_C(0x9E3779B97F4A7C15);
    return (number ^ number >> 29) * UINT64_C(0xBF58476D1CE4E5B9) >> 16;
}

static unsigned slot_of(uint64_t step)
{
    return step / KINDS % SLOTS;
}

static uint64_t *word_at(uint64_t *bank, unsigned slot, enum word word)
{
    return bank + (size_t)(worker * SLOTS + slot) * 20 * PAGE_WORDS + word;
}

/* Mostly small, often large, and now and then huge. */
static size_t size_of(uint64_t step)
{
    static const size_t limits[KINDS] = {
        [LINK] = 100000, [NAME] = 6000, [REPLACE] = 150000, [COMMIT] = ATOMIC_SIZE - 8};
    uint64_t choice = mix(step);
    if (step % KINDS == LINK && choice % 61 == 0)
        return MOST_BYTES;
    return 8 + (choice >> 8) % (choice % 2 ? limits[step % KINDS] : 500) / 8 * 8;
}

static void *fill(void *bytes, uint64_t step)
{
    uint64_t *words = bytes;
    for (size_t i = 0, count = size_of(step) / 8; i < count; i++)
        words[i] = step + (i << 40);
    return bytes;
}

static const char *name_of(char name[PATH_MAX], const char *top, enum kind kind, unsigned slot)
{
    snprintf(name, PATH_MAX, "%s%s%u-%d-%u", top ? top : "", top ? "/" : "", worker, kind, slot);
    return name;
}

/* ---- Steps through the library */

static int add(nvh_tx *tx, uint64_t *account, uint64_t amount)
{
    uint64_t balance = 0;
    int err = nvh_tx_read(tx, &balance, account, sizeof balance);
    balance += amount;
    return err ? err : nvh_tx_write(tx, account, &balance, sizeof balance);
}

static int transfer(nvh_tx *tx, void *argument)
{
    uint64_t step = *(uint64_t *)argument;
    int err = add(tx, packed + mix(step) % BANK_PAGES * PAGE_WORDS, mix(step));
    if (!err)
        err = add(tx, mappable + mix(step + 1) % BANK_PAGES * PAGE_WORDS, -mix(step));
    return err ? err
               : nvh_tx_write(tx, word_at(packed, slot_of(step), WORD_TRANSFER), &step,
                              sizeof step);
}

static void *block_at(uint64_t offset)
{
    return offset ? (char *)nvh_base(heap) + offset : NULL;
}

static void link_block(uint64_t step)
{
    uint64_t *link = word_at(packed, slot_of(step), WORD_LINK);
    uint64_t *trash = word_at(packed, 0, WORD_TRASH);
    void *block;
    if (*trash)
        CHECK_OK(nvh_free(heap, block_at(*trash), trash, NULL, NULL, NULL));
    CHECK_OK(nvh_reserve(heap, size_of(step), &block));
    CHECK_OK(nvh_activate(heap, fill(block, step), link, block, trash, block_at(*link)));
}

struct naming {
    uint64_t step;
    void *data;
};

static int replace_name(nvh_tx *tx, void *argument)
{
    struct naming *naming = argument;
    uint64_t step = naming->step;
    char name[PATH_MAX];
    int err = nvh_tx_remove(tx, name_of(name, NULL, NAME, slot_of(step)));
    if (!err || err == -ENOENT)
        err = nvh_tx_create(tx, name, size_of(step), mix(step) % 3 ? NVH_PACKED : NVH_MAPPABLE,
                            &naming->data);
    return err ? err : nvh_tx_write(tx, naming->data, fill(buffer, step), size_of(step));
}

/* ---- Steps through the mount */

static int open_file(const char *path, int flags)
{
    int fd = open(path, flags | O_CREAT | O_CLOEXEC, 0644);
    CHECK(fd >= 0);
    return fd;
}

/* The mapping outlives the descriptor. */
static void *map_and_close(int fd, size_t size)
{
    CHECK_OK(ftruncate(fd, (off_t)size));
    void *data = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(data != MAP_FAILED);
    CHECK_OK(close(fd));
    return data;
}

static void replace_file(uint64_t step)
{
    char temporary[PATH_MAX];
    char path[PATH_MAX];
    size_t size = size_of(step);
    unlink(name_of(temporary, mount_point, REPLACE, SLOTS));
    if (mix(step) % 3) {
        int fd = open_file(temporary, O_WRONLY);
        CHECK_EQ(write(fd, fill(buffer, step), size), size);
        CHECK_OK(close(fd));
    } else {
        void *data = map_and_close(open_file(temporary, O_RDWR), size);
        CHECK_OK(msync(fill(data, step), size, MS_SYNC));
        CHECK_OK(munmap(data, size));
    }
    CHECK_OK(rename(temporary, name_of(path, mount_point, REPLACE, slot_of(step))));
}

/* Even workers have a packed file, and odd ones a mappable one. */
static void overwrite_file(uint64_t step)
{
    static int fd;
    char path[PATH_MAX];
    if (!fd)
        fd = open_file(name_of(path, mount_point, OVERWRITE, 0), worker % 2 ? O_RDWR : O_WRONLY);
    CHECK_EQ(pwrite(fd, &step, sizeof step, (off_t)(slot_of(step) * PAGE)), sizeof step);
    CHECK_OK(fsync(fd));
}

static void commit_file(uint64_t step)
{
    static char *data;
    if (!data) {
        char path[PATH_MAX];
        int fd = open_file(name_of(path, mount_point, COMMIT, 0), O_WRONLY);
        CHECK_OK(ftruncate(fd, ATOMIC_SIZE));
        CHECK_OK(fsetxattr(fd, "user.nvheap.atomic", "1", 1, 0));
        CHECK_OK(close(fd));
        data = map_and_close(open_file(path, O_RDWR), ATOMIC_SIZE);
    }
    uint64_t last = *(uint64_t *)(void *)data;
    memset(data, 0, last ? size_of(last) : 0);
    CHECK_OK(msync(fill(data, step), ATOMIC_SIZE, MS_SYNC));
}

static void take_step(uint64_t step)
{
    struct naming naming = {step, NULL};
    uint64_t *raw = word_at(step % KINDS == PERSIST ? mappable : packed, slot_of(step), WORD_RAW);
    switch (step % KINDS) {
    case TRANSFER:
        CHECK_OK(nvh_transact(heap, transfer, &step));
        break;
    case LINK:
        link_block(step);
        break;
    case NAME:
        CHECK_OK(nvh_transact(heap, replace_name, &naming));
        CHECK_OK(nvh_release(heap, naming.data));
        break;
    case PERSIST:
        *raw = step;
        CHECK_OK(nvh_persist(heap, raw, sizeof *raw));
        break;
    case FLUSH:
        raw += 3 * PAGE_WORDS; /* a page that no record touches but by chance */
        CHECK_OK(nvh_store_through(heap, raw, &step, sizeof step));
        CHECK_OK(nvh_fence(heap));
        break;
    default:
        if (mount_point)
            (step % KINDS == REPLACE     ? replace_file
             : step % KINDS == OVERWRITE ? overwrite_file
                                         : commit_file)(step);
    }
}

static void run(const char *ledger, uint64_t steps)
{
    _Atomic uint64_t *done = map_and_close(open_file(ledger, O_RDWR), PAGE);
    for (done += worker; steps; steps--) {
        take_step(*done + 1);
        ++*done;
    }
}

/* ---- Checking */

/* Returns the step whose bytes these are. They may be followed by zeros. */
static uint64_t step_in(const void *bytes, size_t size, enum kind kind)
{
    uint64_t step = *(const uint64_t *)bytes;
    if (kind == COMMIT)
        memset(buffer, 0, size);
    if (kind == COMMIT && !step)
        return 0;
    CHECK_EQ(step % KINDS, kind);
    CHECK(!size || size == (kind == COMMIT ? ATOMIC_SIZE : size_of(step)));
    if (memcmp(bytes, fill(buffer, step), size ? size : size_of(step)) != 0)
        FAIL("worker %u: the bytes of step %" PRIu64 " are wrong", worker, step);
    return step;
}

static uint64_t step_in_object(enum kind kind, unsigned slot)
{
    char name[PATH_MAX];
    void *data;
    size_t size;
    bool shared = kind == OVERWRITE || kind == COMMIT;
    int err = nvh_lookup(heap, name_of(name, NULL, kind, shared ? 0 : slot), &data, &size);
    if (err == -ENOENT)
        return 0;
    CHECK_OK(err);
    if (kind == OVERWRITE)
        return size > slot * PAGE ? ((uint64_t *)data)[slot * PAGE_WORDS] : 0;
    return size ? step_in(data, size, kind) : 0;
}

static uint64_t step_in_slot(enum kind kind, unsigned slot)
{
    uint64_t link = *word_at(packed, slot, WORD_LINK);
    switch (kind) {
    case TRANSFER:
        return *word_at(packed, slot, WORD_TRANSFER);
    case LINK:
        return link ? step_in(block_at(link), 0, LINK) : 0;
    case PERSIST:
        return *word_at(mappable, slot, WORD_RAW);
    case FLUSH:
        return word_at(packed, slot, WORD_RAW)[3 * PAGE_WORDS];
    default:
        return step_in_object(kind, slot);
    }
}

/* Returns how many blocks it has. */
static unsigned check_worker(enum kind kinds)
{
    uint64_t found[CYCLE] = {0};
    uint64_t highest = 0;
    unsigned blocks = *word_at(packed, 0, WORD_TRASH) != 0;
    for (uint64_t place = 0; place < CYCLE; place++) {
        if (place % KINDS < kinds)
            found[place] = step_in_slot(place % KINDS, slot_of(place));
        highest = found[place] > highest ? found[place] : highest;
        blocks += place % KINDS == LINK && found[place];
    }
    for (uint64_t place = 0; place < CYCLE; place++) {
        uint64_t period = place % KINDS == COMMIT ? KINDS : CYCLE;
        uint64_t first = place % period;
        uint64_t expected = highest < first ? 0 : highest - (highest - first) % period;
        if (place % KINDS < kinds && found[place] != expected)
            FAIL("worker %u has step %" PRIu64 ", but step %" PRIu64 " in place of %" PRIu64
                 " (kind %d)",
                 worker, highest, found[place], expected, (int)(place % KINDS));
    }
    printf("%" PRIu64 " ", highest);
    return blocks;
}

static void check(unsigned workers, bool mounted)
{
    uint64_t money = 0;
    for (size_t page = 0; page < BANK_PAGES; page++) {
        money += packed[page * PAGE_WORDS] + mappable[page * PAGE_WORDS];
        CHECK_EQ(packed[page * PAGE_WORDS + 1], page + 1);
        CHECK_EQ(mappable[page * PAGE_WORDS + 1], page + 1);
    }
    CHECK_EQ(money, 0);
    unsigned blocks = 0;
    for (worker = 0; worker < workers; worker++)
        blocks += check_worker(mounted ? KINDS : REPLACE);
    printf("%u\n", blocks);
}

static uint64_t *open_bank(const char *name, unsigned flags, bool make)
{
    void *data;
    CHECK_OK(make ? nvh_create(heap, name, BANK_SIZE, flags, &data)
                  : nvh_lookup(heap, name, &data, NULL));
    for (size_t page = 0; make && page < BANK_PAGES; page++)
        ((uint64_t *)data)[page * PAGE_WORDS + 1] = page + 1;
    return data;
}

static void add_ballast(const char *path, size_t size)
{
    void *data;
    CHECK_OK(nvh_open(path, 0, &heap));
    CHECK_OK(nvh_create(heap, "ballast", size, NVH_PACKED, &data));
    memset(data, 'B', size);
    CHECK_OK(nvh_close(heap));
}

int main(int argc, char **argv)
{
    CHECK(argc >= 3);
    if (argc == 4 && strcmp(argv[1], "ballast") == 0) {
        add_ballast(argv[2], strtoul(argv[3], NULL, 10) << 20);
        return 0;
    }
    bool making = strcmp(argv[1], "make") == 0;
    bool checking = strcmp(argv[1], "check") == 0;
    CHECK(making || argc >= (checking ? 4 : 6));
    CHECK_OK(nvh_open(argv[2], making ? NVH_CREATE : checking ? NVH_RDONLY : 0, &heap));
    CHECK_OK(making || checking ? 0 : nvh_sync(heap));
    packed = open_bank("packed", NVH_PACKED, making);
    mappable = open_bank("mappable", NVH_MAPPABLE, making);
    if (checking) {
        check((unsigned)strtoul(argv[3], NULL, 10), argc > 4);
    } else if (!making) {
        worker = (unsigned)strtoul(argv[4], NULL, 10) % WORKERS;
        mount_point = argv[6];
        run(argv[3], strtoull(argv[5], NULL, 10));
    }
    CHECK_OK(nvh_close(heap));
    return 0;
}
