/* Runs random operations on the object table and, as its model, on a directory of the host's file
 * system. Both must give the same results and end up the same.
 * Usage: table_model DIRECTORY SEED empty|keep */
#include <sys/xattr.h>

#include "tests/c/library_support.h"

#define STEPS 4000
#define SIZE_LIMIT (100 * KIB)
#define HELD_MAX 4

static nvh_heap *heap;
static uint64_t random_state;
static char bytes[2][2 * SIZE_LIMIT];

/* Files that are open in the model and pinned in the table, with or without a name. */
static struct held {
    int fd;
    uint64_t id;
} held[HELD_MAX];

struct place {
    char path[32];
    const char *name;
    uint64_t directory;
    uint64_t id; /* 0 if it is absent */
    uint32_t mode;
};

static uint64_t pick(uint64_t bound)
{
    return draw(&random_state, bound);
}

static uint64_t pick_size(void)
{
    const uint64_t limits[] = {100, 100, 9000, 9000, 60 * KIB, SIZE_LIMIT};
    return pick(limits[pick(COUNT_OF(limits))]);
}

static struct place pick_place(void)
{
    struct place place = {.directory = OBJECT_ROOT};
    for (size_t at = 0;; at += 2) {
        struct object_info info = {0};
        place.path[at] = (char)('a' + pick(at ? 4 : 8));
        int err = objtable_lookup(heap->table, place.directory, place.path + at, &info);
        CHECK(!err || err == -ENOENT);
        if (!S_ISDIR(info.mode) || at > 8 || pick(3) == 0) {
            static const char *const names[] = {"a", "b", "c", "d", "e", "f", "g", "h"};
            place.name = names[place.path[at] - 'a'];
            place.id = info.id;
            place.mode = info.mode;
            return place;
        }
        place.path[at + 1] = '/';
        place.directory = info.id;
    }
}

#define SAME(in_table, in_model)                                                                   \
    do {                                                                                           \
        long long expected = (in_model);                                                           \
        expected = expected < 0 ? -errno : expected;                                               \
        CHECK_EQ(in_table, expected);                                                              \
    } while (0)

static void compare_file(uint64_t id, int fd)
{
    ssize_t size = pread(fd, bytes[0], sizeof bytes[0], 0);
    CHECK_EQ(objtable_read(heap->table, id, bytes[1], sizeof bytes[1], 0), size);
    CHECK(memcmp(bytes[0], bytes[1], (size_t)size) == 0);
}

static void compare_attributes(uint64_t id, int fd)
{
    SAME(objtable_listxattr(heap->table, id, bytes[1], sizeof bytes[1]), flistxattr(fd, NULL, 0));
    for (int i = 0; i < 3; i++) {
        const char *name = numbered("user.", i);
        ssize_t size = fgetxattr(fd, name, bytes[0], 1000);
        SAME(objtable_getxattr(heap->table, id, name, bytes[1], 1000), size);
        CHECK(size < 0 || memcmp(bytes[0], bytes[1], (size_t)size) == 0);
    }
}

static void change_data(uint64_t id, int fd)
{
    struct objtable *table = heap->table;
    uint64_t offset = pick(2) ? pick_size() : (uint64_t)lseek(fd, 0, SEEK_END) % SIZE_LIMIT;
    uint64_t length = 1 + pick_size() / (1 + pick(4));
    const int modes[] = {0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE};
    int mode = modes[pick(COUNT_OF(modes))];
    switch (pick(8)) {
    case 0:
    case 1:
        SAME(objtable_resize(table, id, offset, pick(2), NULL), ftruncate(fd, (off_t)offset));
        break;
    case 2:
        SAME(objtable_allocate(table, id, mode, offset, length),
             fallocate(fd, mode, (off_t)offset, (off_t)length));
        break;
    case 3:
        CHECK_OK(pick(8) ? objtable_sync(table, id) : objtable_move_out(table, id, NULL));
        break;
    default:
        fill(bytes[0], length, random_state % 251);
        CHECK_EQ(pwrite(fd, bytes[0], length, (off_t)offset), length);
        CHECK_OK(objtable_write(table, id, bytes[0], length, offset));
    }
    compare_file(id, fd);
}

static void change_attribute(uint64_t id, int fd)
{
    const char *name = numbered("user.", pick(3));
    size_t size = pick(600);
    int flags = (int)pick(3);
    fill(bytes[0], size, size);
    if (pick(3))
        SAME(objtable_setxattr(heap->table, id, name, bytes[0], size, flags),
             fsetxattr(fd, name, bytes[0], size, flags));
    else
        SAME(objtable_removexattr(heap->table, id, name), fremovexattr(fd, name));
}

static void let_go(struct held *file)
{
    if (!file->id)
        return;
    compare_file(file->id, file->fd);
    CHECK_OK(objtable_unpin(heap->table, file->id));
    CHECK_OK(close(file->fd));
    file->id = 0;
}

static void use_file(const struct place *place)
{
    struct held *file = &held[pick(HELD_MAX)];
    if (S_ISREG(place->mode) && pick(4) == 0) {
        let_go(file);
        *file = (struct held){open(place->path, O_RDWR), place->id};
        CHECK_OK(objtable_pin(heap->table, place->id, NULL));
    } else if (S_ISREG(place->mode)) {
        int fd = open(place->path, O_RDWR);
        (pick(4) ? change_data : change_attribute)(place->id, fd);
        CHECK_OK(close(fd));
    } else if (file->id) {
        (pick(4) ? change_data : change_attribute)(file->id, file->fd);
    }
}

/* The kernel refuses to move a directory over its own ancestor before it looks at the types. */
static void rename_both(const struct place *from, const struct place *to)
{
    unsigned flags = pick(2) ? 0 : (unsigned)pick(3);
    int expected = renameat2(AT_FDCWD, from->path, AT_FDCWD, to->path, flags) ? -errno : 0;
    int actual =
        objtable_rename(heap->table, from->directory, from->name, to->directory, to->name, flags);
    if (expected != -ENOTEMPTY || actual != -EISDIR)
        CHECK_EQ(actual, expected);
}

static void step(void)
{
    struct objtable *table = heap->table;
    struct place place = pick_place();
    struct place other = pick_place();
    struct object_spec spec = {.mode = S_IFREG | 0600, .mappable = pick(6) == 0, .target = "far"};
    switch (pick(16)) {
    case 0:
    case 1:
    case 2:
        SAME(objtable_create(table, place.directory, place.name, &spec, NULL),
             mknod(place.path, spec.mode, 0));
        break;
    case 3:
        spec.mode = pick(4) ? S_IFDIR | 0700 : S_IFLNK | 0777;
        SAME(objtable_create(table, place.directory, place.name, &spec, NULL),
             S_ISDIR(spec.mode) ? mkdir(place.path, 0700) : symlink("far", place.path));
        break;
    case 4:
    case 5:
        SAME(objtable_unlink(table, place.directory, place.name, false, NULL), unlink(place.path));
        break;
    case 6:
        SAME(objtable_unlink(table, place.directory, place.name, true, NULL), rmdir(place.path));
        break;
    case 7:
        if (place.id)
            SAME(objtable_link(table, place.id, other.directory, other.name, NULL),
                 link(place.path, other.path));
        break;
    case 8:
    case 9:
        rename_both(&place, &other);
        break;
    default:
        use_file(&place);
    }
}

struct walk {
    int fd;
    uint64_t id;
    uint64_t names, subdirectories;
    bool remove;
};

static void compare_directory(uint64_t id, int fd, bool remove);

static int compare_entry(const struct directory_entry *entry, void *argument)
{
    struct walk *walk = argument;
    struct stat model;
    struct object_info info;
    CHECK_OK(fstatat(walk->fd, entry->name, &model, AT_SYMLINK_NOFOLLOW));
    CHECK_OK(objtable_stat(heap->table, entry->id, &info));
    CHECK_EQ(info.mode, model.st_mode);
    CHECK_EQ(entry->type, model.st_mode & S_IFMT);
    bool is_directory = S_ISDIR(info.mode);
    int fd = openat(walk->fd, entry->name, O_RDONLY | O_NOFOLLOW);
    if (is_directory) {
        CHECK_EQ(info.parent, walk->id);
        compare_directory(info.id, fd, walk->remove);
    } else {
        CHECK_EQ(info.links, model.st_nlink);
        CHECK_EQ(info.size, model.st_size);
    }
    if (S_ISREG(info.mode)) {
        compare_file(info.id, fd);
        compare_attributes(info.id, fd);
        CHECK_OK(close(fd));
    }
    walk->names++;
    walk->subdirectories += is_directory;
    if (walk->remove)
        SAME(objtable_unlink(heap->table, walk->id, entry->name, is_directory, NULL),
             unlinkat(walk->fd, entry->name, is_directory ? AT_REMOVEDIR : 0));
    return 0;
}

/* Closes `fd`. */
static void compare_directory(uint64_t id, int fd, bool remove)
{
    struct walk walk = {.fd = fd, .id = id, .remove = remove};
    struct object_info info;
    DIR *model = fdopendir(fd);
    CHECK(model);
    uint64_t names = 0;
    while (readdir(model))
        names++;
    CHECK_OK(objtable_stat(heap->table, id, &info));
    CHECK_OK(objtable_list(heap->table, id, 0, false, compare_entry, &walk));
    CHECK_EQ(walk.names, names - 2);
    CHECK_EQ(info.size, walk.names);
    CHECK_EQ(info.links, 2 + walk.subdirectories);
    CHECK_OK(closedir(model));
}

/* The heap is DIRECTORY/data.heap. At the end it is emptied and audited, or kept for fsck. */
int main(int argc, char **argv)
{
    CHECK_EQ(argc, 4);
    random_state = strtoull(argv[2], NULL, 10);
    CHECK_OK(chdir(argv[1]));
    CHECK_OK(mkdir("model", 0700));
    CHECK_OK(chdir("model"));

    for (int round = 0; round < 4; round++) {
        heap = open_heap("../data.heap", NVH_CREATE);
        compare_directory(OBJECT_ROOT, open(".", O_RDONLY), false);
        for (int i = 0; i < STEPS / 4; i++)
            step();
        for (int i = 0; i < HELD_MAX; i++)
            let_go(&held[i]);
        bool empty_it = round == 3 && strcmp(argv[3], "empty") == 0;
        compare_directory(OBJECT_ROOT, open(".", O_RDONLY), empty_it);
        if (empty_it)
            check_table_empty(heap);
        CHECK_OK(nvh_close(heap));
    }
    return 0;
}
