/* Slots kept as files of a mount. An even slot is written under another name, synced and renamed.
 * An odd one is sized and mapped, and msync alone acknowledges it. Slots may also be atomic
 * objects, or be acknowledged by a counter and then protected.
 *
 * Every path is relative to a descriptor. So once the daemon has died calls fail, and never reach
 * the bare mount point or a later mount. */
#include <fcntl.h>
#include <nvheap_ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include "tests/workload/workload.h"

#define DRAFT "draft"
#define PIECE 65536U

static enum { PLAIN, ATOMIC, IOCTLS } flavour;
static int root = -1, directory = -1, held = -1;
static uint64_t buffer[MAX_WORDS + 1];

static const char *name_of(unsigned slot)
{
    static char name[16];
    snprintf(name, sizeof(name), "%u", slot);
    return name;
}

static int close_after(int fd, int err)
{
    return close(fd) && !err ? fail_errno("close") : err;
}

/* An atomic object is busy until the daemon has heard of its last writer's close. */
static int open_slot(const char *name, int flags)
{
    int fd;
    do
        fd = openat(directory, name, flags, 0600);
    while (fd < 0 && errno == EBUSY && flavour == ATOMIC);
    return fd;
}

static int sync_directory(void)
{
    return fsync(directory) ? fail_errno("fsync of the directory") : 0;
}

static int discard_draft(void)
{
    return unlinkat(directory, DRAFT, 0) && errno != ENOENT ? fail_errno("unlink") : 0;
}

static int mount_open(const char *path, unsigned seat)
{
    char name[32];
    snprintf(name, sizeof(name), "client%u", seat);
    if (root < 0 && (root = open(path, O_RDONLY | O_DIRECTORY)) < 0)
        return fail_errno("open %s", path);
    if (mkdirat(root, name, 0700) && errno != EEXIST)
        return fail_errno("mkdir");
    if (directory < 0 && (directory = openat(root, name, O_RDONLY | O_DIRECTORY)) < 0)
        return fail_errno("open %s", name);
    return discard_draft();
}

static int atomic_open(const char *path, unsigned seat)
{
    flavour = ATOMIC;
    return mount_open(path, seat);
}

static int ioctl_open(const char *path, unsigned seat)
{
    flavour = IOCTLS;
    return mount_open(path, seat);
}

static int mount_close(void)
{
    int err = discard_draft();
    return close_after(root, close_after(directory, err ? err : sync_directory()));
}

static int store_by_write(int fd, struct content content)
{
    content_fill(buffer, content);
    for (size_t done = 0, size = content.words * 8; done < size;) {
        ssize_t count = write(fd, (char *)buffer + done, size - done < PIECE ? size - done : PIECE);
        if (count < 0)
            return fail_errno("write");
        done += (size_t)count;
    }
    return fsync(fd) ? fail_errno("fsync") : 0;
}

static int unprotect(int fd)
{
    struct nvh_ioc_protect all = {.version = NVH_IOC_VERSION, .flags = NVH_UNPROTECT_ALL};
    return ioctl(fd, NVH_IOC_UNPROTECT, &all) ? fail_errno("NVH_IOC_UNPROTECT") : 0;
}

/* The first word is left to the daemon to store. */
static int count_and_protect(int fd, uint64_t *data, struct content content)
{
    struct nvh_range whole = {0, content.words * 8};
    struct nvh_ioc_group group = {.flags = NVH_GROUP_STORE,
                                  .count = 1,
                                  .store_value = content_word(content.stamp, 0),
                                  .ranges = {whole}};
    struct nvh_ioc_protect batch = {.version = NVH_IOC_VERSION, .count = 1, .ranges = {whole}};
    content_fill(data + 1, (struct content){content.stamp + CONTENT_STEP, content.words - 1});
    if (ioctl(fd, NVH_IOC_GROUP, &group) || ioctl(fd, NVH_IOC_WAIT, &group.counter))
        return fail_errno("an update group");
    return ioctl(fd, NVH_IOC_PROTECT, &batch) ? fail_errno("NVH_IOC_PROTECT") : 0;
}

static int fill_and_sync(uint64_t *data, struct content content)
{
    content_fill(data, content);
    return msync(data, content.words * 8, MS_SYNC) ? fail_errno("msync") : 0;
}

static int store_by_mapping(int fd, struct content content)
{
    size_t size = content.words * 8;
    int err = flavour == IOCTLS ? unprotect(fd) : 0;
    if (err)
        return err;
    if (ftruncate(fd, (off_t)size))
        return fail_errno("ftruncate");
    uint64_t *data = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (data == MAP_FAILED)
        return fail_errno("mmap");
    err = flavour == IOCTLS ? count_and_protect(fd, data, content) : fill_and_sync(data, content);
    CHECK_OK(munmap(data, size));
    return err;
}

static int store(unsigned slot, const char *name, int flags, struct content content)
{
    int fd = open_slot(name, flags | (slot % 2 ? O_RDWR : O_WRONLY));
    if (fd < 0)
        return fail_errno("open %s", name);
    return close_after(fd, slot % 2 ? store_by_mapping(fd, content) : store_by_write(fd, content));
}

static int name_draft(unsigned slot)
{
    return renameat(directory, DRAFT, directory, name_of(slot)) ? fail_errno("rename")
                                                                : sync_directory();
}

static int mount_make(unsigned slot, struct content content)
{
    if (slot % 2)
        return store(slot, name_of(slot), O_CREAT | O_EXCL, content);

    int err = store(slot, DRAFT, O_CREAT | O_TRUNC, content);
    return err ? err : name_draft(slot);
}

/* It gets its name only once it is atomic, and an even one only once it is filled. */
static int atomic_make(unsigned slot, struct content content)
{
    int err = discard_draft();
    if (err)
        return err;
    int fd = open_slot(DRAFT, O_WRONLY | O_CREAT | O_EXCL);
    if (fd < 0)
        return fail_errno("open %s", DRAFT);
    if (fsetxattr(fd, "user.nvheap.atomic", "1", 1, 0))
        err = fail_errno("setxattr");
    err = close_after(fd, err || slot % 2 ? err : store_by_write(fd, content));
    if (!err)
        err = name_draft(slot);
    return err || slot % 2 == 0 ? err : store(slot, name_of(slot), 0, content);
}

static int mount_rewrite(unsigned slot, struct content content)
{
    return store(slot, name_of(slot), 0, content);
}

static int mount_drop(unsigned slot)
{
    return unlinkat(directory, name_of(slot), 0) ? fail_errno("unlink") : sync_directory();
}

/* Only a writer is sure not to see what is about to be rolled back. */
static int mount_look(unsigned slot, uint64_t words, struct view *view)
{
    (void)words;
    int fd = open_slot(name_of(slot), flavour == ATOMIC ? O_RDWR : O_RDONLY);
    if (fd < 0)
        return errno == ENOENT ? 0 : fail_errno("open %s", name_of(slot));

    size_t size = 0;
    ssize_t count;
    while ((count = read(fd, (char *)buffer + size, sizeof(buffer) - size)) > 0)
        size += (size_t)count;
    *view = (struct view){true, buffer, (size + 7) / 8};
    return close_after(fd, count < 0 ? fail_errno("read") : 0);
}

static int mount_look_away(unsigned slot)
{
    (void)slot;
    return 0;
}

static int mount_hold(unsigned seat, unsigned slot)
{
    char name[64];
    snprintf(name, sizeof(name), "library%u/%u", seat, slot);
    int err = held < 0 ? 0 : close_after(held, 0);
    held = openat(root, name, O_RDONLY);
    return held < 0 && errno != ENOENT && errno != ESTALE ? fail_errno("open %s", name) : err;
}

static bool mount_stopped(void)
{
    if (root < 0 || fsync(root) == 0)
        return false;
    CHECK(fsync(root) != 0);
    return true;
}

const struct slot_methods mount_slots = {
    mount_open, mount_close,     mount_make, mount_rewrite, mount_drop,
    mount_look, mount_look_away, mount_hold, mount_stopped, false,
};

const struct slot_methods atomic_slots = {
    atomic_open, mount_close,     atomic_make, mount_rewrite, mount_drop,
    mount_look,  mount_look_away, mount_hold,  mount_stopped, true,
};

const struct slot_methods ioctl_slots = {
    ioctl_open, mount_close,     mount_make, mount_rewrite, mount_drop,
    mount_look, mount_look_away, mount_hold, mount_stopped, false,
};
