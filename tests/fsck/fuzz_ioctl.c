/* Fuzzes the daemon's decoding of ioctls. An input is a byte that picks the command, a byte that
 * says how much is made right for it, and then the argument. */
#include "fs/ioctl_decode.h"
#include "tests/fsck/fuzz.h"

enum { RIGHT_LENGTH = 1, RIGHT_HEADER = 2, ANY_COMMAND = 4 };

static void check_accepted(unsigned command, const union ioctl_argument *argument)
{
    if (command == NVH_IOC_STATUS)
        CHECK(argument->status.version == NVH_IOC_VERSION && !argument->status.flags);
    if (command != NVH_IOC_SEAL && command != NVH_IOC_UNSEAL)
        return;
    const char *name = argument->name.name;
    size_t length = strnlen(name, sizeof(argument->name.name));
    CHECK(length && length <= OBJECT_NAME_MAX && !strchr(name, '/'));
    CHECK(strcmp(name, ".") != 0 && strcmp(name, "..") != 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const unsigned commands[] = {NVH_IOC_STATUS, NVH_IOC_SYNC, NVH_IOC_SEAL, NVH_IOC_UNSEAL};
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

    union ioctl_argument argument;
    int err = ioctl_decode(command, bytes, length, &argument);
    CHECK(err <= 0 && (err || length == _IOC_SIZE(command)));
    if (!err)
        check_accepted(command, &argument);
    free(bytes);
    return 0;
}
