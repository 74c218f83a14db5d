/* A user of the library that the mount's tests steer from another process. It reads a command a
 * line, and answers each with a line: a result, or a negative errno.
 *
 *     create NAME SIZE FLAGS | lookup NAME | remove NAME | store OFFSET HEX | load OFFSET LENGTH
 *     count OFFSET STRIDE ROUNDS
 *
 * The last three act on the object that was created or looked up last. */
#include <nvheap.h>

#include "tests/c/check.h"

static nvh_heap *heap;
static void *data;
static size_t size;

static const char *word(void)
{
    const char *text = strtok(NULL, " \n");
    CHECK(text);
    return text;
}

static size_t number(void)
{
    return strtoull(word(), NULL, 10);
}

static void store(void)
{
    size_t offset = number();
    for (const char *hex = word(); *hex; hex += 2) {
        char pair[] = {hex[0], hex[1], '\0'};
        CHECK(offset < size);
        ((unsigned char *)data)[offset++] = (unsigned char)strtoul(pair, NULL, 16);
    }
    puts("0");
}

static void load(void)
{
    size_t offset = number(), length = number();
    CHECK(offset + length <= size);
    for (size_t i = 0; i < length; i++)
        printf("%02x", ((unsigned char *)data)[offset + i]);
    putchar('\n');
}

/* Adds 1 to a byte in every stride, over and over. A stale byte written over one loses counts. */
static void count(void)
{
    size_t offset = number(), stride = number(), rounds = number();
    volatile unsigned char *bytes = data;
    for (size_t round = 0; round < rounds; round++) {
        for (size_t i = offset; i < size; i += stride)
            bytes[i]++;
        usleep(500);
    }
    puts("0");
}

static void obey(const char *command)
{
    if (strcmp(command, "create") == 0) {
        const char *name = word();
        size = number();
        printf("%d\n", nvh_create(heap, name, size, (unsigned)number(), &data));
    } else if (strcmp(command, "lookup") == 0) {
        printf("%d\n", nvh_lookup(heap, word(), &data, &size));
    } else if (strcmp(command, "remove") == 0) {
        printf("%d\n", nvh_remove(heap, word()));
    } else if (strcmp(command, "store") == 0) {
        store();
    } else if (strcmp(command, "load") == 0) {
        load();
    } else if (strcmp(command, "count") == 0) {
        count();
    } else {
        FAIL("unknown command %s", command);
    }
}

int main(int argc, char **argv)
{
    CHECK_EQ(argc, 2);
    CHECK_OK(nvh_open(argv[1], NVH_CREATE, &heap));
    char line[4096];
    while (fgets(line, sizeof line, stdin)) {
        obey(strtok(line, " \n"));
        fflush(stdout);
    }
    CHECK_OK(nvh_close(heap));
    return 0;
}
