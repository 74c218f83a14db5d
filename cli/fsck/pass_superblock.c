/* Rebuilds either superblock from the other, or both from the seed in a chunk's header. */
#include <fcntl.h>
#include <unistd.h>

#include "cli/fsck/check.h"

static bool find_seed(int chunks, uint64_t *seed)
{
    off_t size = lseek(chunks, 0, SEEK_END);
    for (uint64_t at = 0; size > 0 && at < (uint64_t)size && at < HEAP_MAX_SIZE; at += CHUNK_SIZE) {
        struct header header;
        if (read_fully(chunks, &header, sizeof(header), at) == 0 && header.type == HEADER_CHUNK &&
            header_valid(&header, header.extra, at)) {
            *seed = header.extra;
            return true;
        }
    }
    return false;
}

bool superblock_recover(const char *directory, struct superblock *superblock)
{
    int parent = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int chunks = parent < 0 ? -1 : open_regular(parent, CHUNKS_FILE, O_RDONLY);
    *superblock = (struct superblock){.version = FORMAT_VERSION};
    bool found = chunks >= 0 && find_seed(chunks, &superblock->seed);
    superblock_seal(superblock);
    if (chunks >= 0)
        close(chunks);
    if (parent >= 0)
        close(parent);
    return found;
}

void pass_superblock(struct check *check)
{
    const struct superblock *superblock = &check->usage.superblock;
    if (check->usage.trouble & TROUBLE_SUPERBLOCK) {
        found_at(check, PROBLEM_SUPERBLOCK, 0, "the superblock");
        check_displace(check, SUPERBLOCK_FILE, S_IFREG);
        check_plan(check,
                   (struct step){STEP_WRITE, SUPERBLOCK_FILE, 0, sizeof(*superblock), superblock});
    }
    void *copy = image_at(check, SUPERBLOCK_COPY_OFFSET);
    if (memcmp(copy, superblock, sizeof(*superblock)) != 0) {
        found_at(check, PROBLEM_SUPERBLOCK_COPY, SUPERBLOCK_COPY_OFFSET, "the superblock's copy");
        memcpy(copy, superblock, sizeof(*superblock));
    }

    /* What these hold does not matter, nor whether they exist. */
    if (check_displace(check, SHARED_FILE, S_IFREG))
        found_at(check, PROBLEM_VOLATILE_FILE, 0, "\"%s\"", SHARED_FILE);
    if (check_displace(check, PINS_FILE, S_IFREG))
        found_at(check, PROBLEM_VOLATILE_FILE, 0, "\"%s\"", PINS_FILE);
}
