/* Fuzzes the daemon's decoding of ioctls. An input is a byte that picks the command, a byte that
 * says how much is made right for it, and then the argument. */
#include "fs/ioctl_decode.h"
#include "objtable/protection.h"
#include "tests/fsck/fuzz.h"

enum { RIGHT_LENGTH = 1, RIGHT_HEADER = 2, ANY_COMMAND = 4 };

static void check_group(const struct nvh_ioc_group *group)
{
    CHECK(group->version <= NVH_IOC_VERSION && group->count <= NVH_GROUP_RANGES);
    CHECK(group->flags == NVH_GROUP_STORE || !(group->flags | group->store_offset));
    CHECK(group->store_offset % 8 == 0 && group->store_offset + 8 > group->store_offset);
    for (uint32_t i = 0; i < group->count; i++)
        CHECK(group->ranges[i].offset + group->ranges[i].length >= group->ranges[i].offset);
}

/* Leaves the count and the flags near their limits, and the ranges and the store as they are. */
static void mend_group(uint8_t *bytes)
{
    struct nvh_ioc_group group;
    memcpy(&group, bytes, sizeof(group));
    group.version = group.unused = 0;
    group.flags %= 3;
    group.count %= NVH_GROUP_RANGES + 2;
    memcpy(bytes, &group, sizeof(group));
}

static void check_accepted(unsigned command, const union ioctl_argument *argument)
{
    if (command == NVH_IOC_GROUP)
        check_group(&argument->group);
    if (command == NVH_IOC_PROTECT || command == NVH_IOC_UNPROTECT) {
        const struct nvh_ioc_protect *batch = &argument->protect;
        CHECK(batch->count <= NVH_PROTECT_RANGES && (batch->count || command == NVH_IOC_UNPROTECT));
        for (uint32_t i = 0; i < batch->count; i++)
            CHECK(batch->ranges[i].offset + batch->ranges[i].length > batch->ranges[i].offset);
    }
    if (command == NVH_IOC_STATUS)
        CHECK(argument->status.version == NVH_IOC_VERSION && !argument->status.flags);
    if (command == NVH_IOC_COMMIT)
        CHECK(argument->commit.version == NVH_IOC_VERSION &&
              argument->commit.flags <= NVH_COMMIT_WRITTEN);
    if (command != NVH_IOC_SEAL && command != NVH_IOC_UNSEAL && command != NVH_IOC_COMMIT_NAME)
        return;
    const char *name = argument->name.name;
    size_t length = strnlen(name, sizeof(argument->name.name));
    CHECK(length && length <= OBJECT_NAME_MAX && !strchr(name, '/'));
    CHECK(strcmp(name, ".") != 0 && strcmp(name, "..") != 0);
}

/* The same bytes, as the table of ranges that NVH_IOC_PROTECT stores. */
static void check_stored_ranges(const uint8_t *data, size_t size)
{
    struct protection protection;
    int err = protection_parse(data, size, &protection);
    CHECK(err ? err == -EUCLEAN && !protection.count
              : protection.count * sizeof(*protection.ranges) == size);
    uint64_t end = 0;
    for (size_t i = 0; i < protection.count; i++) {
        CHECK(protection.ranges[i].offset >= end);
        end = protection.ranges[i].offset + protection.ranges[i].length;
        CHECK(end > protection.ranges[i].offset && end <= OBJECT_MAX_SIZE);
    }
    free(protection.ranges);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    check_stored_ranges(data, size);
    static const unsigned commands[] = {
        NVH_IOC_PROTECT,    NVH_IOC_UNPROTECT, NVH_IOC_PROTECTION, NVH_IOC_PROTECTION_WAIT,
        NVH_IOC_STATUS,     NVH_IOC_SYNC,      NVH_IOC_SEAL,       NVH_IOC_UNSEAL,
        NVH_IOC_GROUP,      NVH_IOC_WAIT,      NVH_IOC_POLL,       NVH_IOC_COMMIT,
        NVH_IOC_COMMIT_NAME};
    if (size < 2 + sizeof(unsigned))
        return 0;
    unsigned command = commands[data[0] % COUNT_OF(commands)], how = data[1];
    data += 2;
    size -= 2;
    if (how & ANY_COMMAND)
        memcpy(&command, data, sizeof(command));

    /* A buffer of just the length, so that the sanitizer sees any read past it. */
    size_t length = how & RIGHT_LENGTH ? _IOC_SIZE(command) : size;
    uint8_t *bytes = malloc(length ? length : 1);
    CHECK(bytes);
    for (size_t i = 0; i < length; i++)
        bytes[i] = data[i % size];
    const uint32_t header[] = {NVH_IOC_VERSION, 0};
    if (how & RIGHT_HEADER && length >= sizeof(header))
        memcpy(bytes, header, sizeof(header));
    if (how & RIGHT_HEADER && command == NVH_IOC_GROUP && length == _IOC_SIZE(command))
        mend_group(bytes);

    union ioctl_argument argument;
    int err = ioctl_decode(command, bytes, length, &argument);
    CHECK(err <= 0 && (err || length == _IOC_SIZE(command)));
    if (!err)
        check_accepted(command, &argument);
    free(bytes);
    return 0;
}
