/* For the programs that are linked with fsck, and call it. */
#ifndef TESTS_C_FSCK_SUPPORT_H
#define TESTS_C_FSCK_SUPPORT_H

#include <ftw.h>

#include "cli/fsck/fsck.h"
#include "tests/c/check.h"

static inline void check_clean(const char *path)
{
    struct fsck_result result;
    CHECK_OK(fsck_run(path, NULL, &result));
    if (result.problems)
        FAIL("fsck: %s", result.first);
}

static inline int remove_one(const char *path, const struct stat *status, int type,
                             struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static inline void remove_tree(const char *path)
{
    CHECK(nftw(path, remove_one, 8, FTW_DEPTH | FTW_PHYS | FTW_MOUNT) == 0 || errno == ENOENT);
}

#endif
