/* Slots kept as files of a mount. An even slot is written under another name, synced and renamed.
 * An odd one is sized and mapped, and msync alone acknowledges it.
 *
 * Every path is relative to a descriptor. So once the daemon has died calls fail, and never reach
 * the bare mount point or a later mount. */
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "tests/workload/workload.h"

#define DRAFT "draft"
#define PIECE 65536U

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

static int store_by_mapping(int fd, struct content content)
{
    size_t size = content.words * 8;
    if (ftruncate(fd, (off_t)size))
        return fail_errno("ftruncate");
    uint64_t *data = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (data == MAP_FAILED)
        return fail_errno("mmap");
    content_fill(data, content);
    int err = msync(data, size, MS_SYNC) ? fail_errno("msync") : 0;
    CHECK_OK(munmap(data, size));
    return err;
}

static int store(unsigned slot, const char *name, int flags, struct content content)
{
    int fd = openat(directory, name, flags | (slot % 2 ? O_RDWR : O_WRONLY), 0600);
    if (fd < 0)
        return fail_errno("open %s", name);
    return close_after(fd, slot % 2 ? store_by_mapping(fd, content) : store_by_write(fd, content));
}

static int mount_make(unsigned slot, struct content content)
{
    if (slot % 2)
        return store(slot, name_of(slot), O_CREAT | O_EXCL, content);

    int err = store(slot, DRAFT, O_CREAT | O_TRUNC, content);
    if (!err && renameat(directory, DRAFT, directory, name_of(slot)))
        err = fail_errno("rename");
    return err ? err : sync_directory();
}

static int mount_rewrite(unsigned slot, struct content content)
{
    return store(slot, name_of(slot), 0, content);
}

static int mount_drop(unsigned slot)
{
    return unlinkat(directory, name_of(slot), 0) ? fail_errno("unlink") : sync_directory();
}

static int mount_look(unsigned slot, uint64_t words, struct view *view)
{
    (void)words;
    int fd = openat(directory, name_of(slot), O_RDONLY);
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
    mount_look, mount_look_away, mount_hold, mount_stopped,
};
