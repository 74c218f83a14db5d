/* Appends lines to a journal without waiting for the disk, then prints it. Its length is stored
 * only once the text is durable, so no crash leaves half a line. Run one at a time.
 *
 * usage: journal HEAP [LINE...] */
#include <errno.h>
#include <nvheap.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct journal {
    uint64_t length;
    char text[(1 << 20) - 8];
};

static void check(int err)
{
    if (err) {
        fprintf(stderr, "journal: %s\n", nvh_errmsg());
        exit(1);
    }
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        fprintf(stderr, "usage: journal HEAP [LINE...]\n");
        return 2;
    }
    nvh_heap *heap;
    void *data;
    size_t size = sizeof(struct journal);
    check(nvh_open(argv[1], NVH_CREATE, &heap));
    int err = nvh_lookup(heap, "journal", &data, &size);
    check(err == -ENOENT ? nvh_create(heap, "journal", size, 0, &data) : err);

    struct journal *journal = data;
    if (size != sizeof *journal || journal->length > sizeof journal->text) {
        fprintf(stderr, "journal: the object \"journal\" is something else\n");
        return 1;
    }
    uint64_t length = journal->length; /* ours runs ahead of the stored one */
    uint64_t counter = 0;
    int next = 2;
    for (; next < argc && strlen(argv[next]) < sizeof journal->text - length; next++) {
        char *line = journal->text + length;
        size = strlen(argv[next]) + 1;
        memcpy(line, argv[next], size);
        line[size - 1] = '\n';
        length += size;

        check(nvh_sgroup(heap, &counter));
        check(nvh_group_wrote(heap, counter, line, size));
        check(nvh_group_store(heap, counter, &journal->length, length));
        check(nvh_group_end(heap, counter));
    }

    check(nvh_swait(heap, counter, -1)); /* groups finish in order, so the last will do */
    fwrite(journal->text, 1, journal->length, stdout);
    check(nvh_close(heap));
    if (next < argc)
        fprintf(stderr, "journal: it is full\n");
    return next < argc;
}
