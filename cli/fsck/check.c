/* Small services for the passes: memory, planned steps, progress, and the search for a bad bit. */
#include "cli/fsck/check.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>

/* Each search costs a checksum for every bit, so a heap in ruins gets only so many. */
#define BIT_SEARCHES_MAX 4096U

void check_out_of_memory(struct check *check)
{
    if (!check->error)
        check->error = fail(ENOMEM, "out of memory");
}

void *check_keep(struct check *check, const void *bytes, size_t length)
{
    void *copy = malloc(length ? length : 1);
    if (!copy || !ARRAY_PUSH(check->owned, copy)) {
        free(copy);
        check_out_of_memory(check);
        return NULL;
    }
    return memcpy(copy, bytes, length);
}

void check_plan(struct check *check, struct step step)
{
    size_t count = check->steps.count;
    if (count && strcmp(check->steps.items[count - 1].path, step.path) == 0)
        step.path = check->steps.items[count - 1].path;
    else
        step.path = check_keep(check, step.path, strlen(step.path) + 1);
    if (step.path)
        (void)PUSH(check, check->steps, step);
}

bool check_displace(struct check *check, const char *path, mode_t type)
{
    struct stat status;
    if (fstatat(check->directory, path, &status, AT_SYMLINK_NOFOLLOW) ||
        (status.st_mode & S_IFMT) == type)
        return false;

    char aside[STEP_PATH_SIZE];
    unsigned number = 0;
    do {
        snprintf(aside, sizeof(aside), "%s.displaced.%u", path, ++number);
    } while (fstatat(check->directory, aside, &status, AT_SYMLINK_NOFOLLOW) == 0);
    size_t size = strlen(aside) + 1;
    check_plan(check, (struct step){STEP_RENAME, path, 0, size, check_keep(check, aside, size)});
    return true;
}

bool check_progress(struct check *check, uint64_t done, uint64_t total)
{
    const struct fsck_options *options = check->options;
    if (!check->error && options->progress &&
        !options->progress(check->stage, done, total, options->argument))
        check->error = fail(ECANCELED, "cancelled before any repair was written");
    return !check->error;
}

bool check_flip_bit(struct check *check, uint64_t offset, size_t length,
                    bool (*valid)(struct check *check, uint64_t offset, const void *argument),
                    const void *argument)
{
    if (check->bit_searches == BIT_SEARCHES_MAX)
        return false;
    check->bit_searches++;

    unsigned char *bytes = image_at(check, offset);
    for (size_t bit = 0; bit < length * CHAR_BIT; bit++) {
        bytes[bit / CHAR_BIT] ^= 1U << bit % CHAR_BIT;
        if (valid(check, offset, argument))
            return true;
        bytes[bit / CHAR_BIT] ^= 1U << bit % CHAR_BIT;
    }
    return false;
}
