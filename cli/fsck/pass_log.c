/* Reports what opening found wrong with the log. A repair retires the log, so this also knows what
 * it had yet to do to backing files. */
#include <fcntl.h>
#include <unistd.h>

#include "cli/fsck/check.h"
#include "heap/backing.h"
#include "heap/log.h"

static const struct log_entry *next_file_entry(const struct check *check,
                                               const struct log_entry *entry)
{
    return check->heap->deferred_files ? record_next(check->heap->deferred_files, entry) : NULL;
}

/* These come before any step of a pass, on the files as they are. A store to a file that is not
 * there, or past its end, has nothing to be part of. */
static void plan_file_entries(struct check *check)
{
    for (const struct log_entry *entry = NULL; (entry = next_file_entry(check, entry));) {
        char path[BACKING_PATH_SIZE];
        struct stat status;
        heap_file_path(entry_file(entry), path);
        if (entry->type == ENTRY_FILE_REMOVE) {
            check_plan(check, (struct step){.type = STEP_REMOVE, .path = path});
        } else if (entry->type == ENTRY_FILE_STORE && !log_removes(check, entry_file(entry)) &&
                   fstatat(check->directory, path, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
                   S_ISREG(status.st_mode) &&
                   entry->target + entry->count <= (uint64_t)status.st_size) {
            check_plan(check, (struct step){STEP_WRITE, path, entry->target, entry->count,
                                            entry_bytes(entry)});
        }
    }
}

void pass_log(struct check *check)
{
    static const struct {
        unsigned trouble;
        enum problem_id problem;
        const char *place;
    } troubles[] = {
        {TROUBLE_ANCHOR, PROBLEM_LOG_ANCHOR, "the log"},
        {TROUBLE_LOG_LOST, PROBLEM_LOG_LOST, "the log"},
        {TROUBLE_LOG_RECORD, PROBLEM_LOG_RECORD, "the log"},
        {TROUBLE_WEAK_MODE, PROBLEM_WEAK_MODE, "the heap"},
    };
    for (size_t i = 0; i < sizeof(troubles) / sizeof(*troubles); i++) {
        if (check->usage.trouble & troubles[i].trouble)
            found_at(check, troubles[i].problem, 0, "%s", troubles[i].place);
    }

    for (const struct log_entry *entry = NULL; (entry = next_file_entry(check, entry));) {
        if (entry->type == ENTRY_FILE_CREATE)
            (void)PUSH(check, check->files_created, entry->target);
        else if (entry->type == ENTRY_FILE_REMOVE)
            (void)PUSH(check, check->files_removed, entry->target);
    }
    ARRAY_SORT(check->files_created, compare_numbers);
    ARRAY_SORT(check->files_removed, compare_numbers);
    if (check->options->action != FSCK_CHECK)
        plan_file_entries(check);
}

bool log_creates(const struct check *check, uint64_t file)
{
    return ARRAY_FIND(check->files_created, &file, compare_numbers) != NULL;
}

bool log_removes(const struct check *check, uint64_t file)
{
    return ARRAY_FIND(check->files_removed, &file, compare_numbers) != NULL;
}

/* Without an anchor the old epoch is unknown, and old records could pass for a new one's. Writing
 * the log out also spares each later sync the file system's journal. */
static void plan_erasure(struct check *check)
{
    static const char zeros[LOG_RECORDS_OFFSET * 8];
    check_displace(check, LOG_FILE, S_IFREG);
    for (uint64_t at = 0; at < LOG_SIZE; at += sizeof(zeros)) {
        uint64_t length = smaller(LOG_SIZE - at, sizeof(zeros));
        check_plan(check, (struct step){STEP_WRITE, LOG_FILE, at, length, zeros});
    }
}

/* The epoch goes up by two, as a damaged anchor may have been one ahead of the other. */
uint64_t log_plan(struct check *check)
{
    uint64_t epoch = check->usage.log_epoch + 2;
    if (check->usage.trouble & TROUBLE_LOG_LOST || epoch >> (64 - POSITION_OFFSET_BITS)) {
        plan_erasure(check);
        epoch = 1;
    }
    uint64_t anchor = anchor_make(check->seed, epoch, LOG_CLOSED);
    const void *bytes = check_keep(check, &anchor, sizeof(anchor));
    for (uint64_t at = 0; at < LOG_RECORDS_OFFSET; at += BLOCK_SIZE)
        check_plan(check, (struct step){STEP_WRITE, LOG_FILE, at, sizeof(anchor), bytes});
    return anchor;
}

bool log_has_anchor(int directory, uint64_t anchor)
{
    int fd = open_regular(directory, LOG_FILE, O_RDONLY);
    bool same = fd >= 0;
    for (uint64_t at = 0, found; same && at < LOG_RECORDS_OFFSET; at += BLOCK_SIZE)
        same = read_fully(fd, &found, sizeof(found), at) == 0 && found == anchor;
    if (fd >= 0)
        close(fd);
    return same;
}
