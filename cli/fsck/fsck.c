/* The driver: opens a heap, runs the passes over its image, and writes a repair out. */
#include <fcntl.h>
#include <unistd.h>

#include "cli/fsck/check.h"
#include "cli/fsck/undo.h"

static const struct pass {
    const char *stage;
    void (*run)(struct check *check);
    bool image_only; /* it looks at no other file, so it can also judge a repair not yet written */
} passes[] = {
    {"checking the superblock", pass_superblock, false},
    {"checking the log", pass_log, false},
    {"checking chunks and blocks", pass_space, true},
    {"salvaging", pass_salvage, true},
    {"checking objects", pass_objects, true},
    {"checking backing files", pass_files, false},
    {"checking addresses", pass_window, true},
    {"checking names", pass_names, true},
    {"checking directories", pass_tree, true},
    {"checking counts", pass_counts, true},
    {"checking the index", pass_index, true},
    {"checking safe pointers", pass_typed, true},
    {"checking data", pass_data, false},
};

static void forget_survey(struct survey *survey)
{
    for (unsigned kind = 0; kind < KIND_COUNT; kind++)
        free(survey->extents[kind].items);
    free(survey->lost.items);
    free(survey->objects.items);
    free(survey->items.items);
    free(survey->new_entries.items);
    free(survey->new_headers.items);
    free(survey->new_names.items);
    free(survey->new_roots.items);
    *survey = (struct survey){0};
}

static void run_passes(struct check *check, bool image_only)
{
    forget_survey(&check->survey);
    for (size_t i = 0; i < sizeof(passes) / sizeof(*passes); i++) {
        check->stage = passes[i].stage;
        if ((passes[i].image_only || !image_only) && check_progress(check, 0, 1))
            passes[i].run(check);
    }
    findings_describe(check);

    struct fsck_result *result = check->result;
    memcpy(result->blocks, check->survey.blocks, sizeof(result->blocks));
    result->objects = check->survey.objects.count;
    result->bytes = check->survey.bytes + check->backing_bytes;
}

/* A repair is written only once the passes find nothing more in its image. */
static void mend_and_prove(struct check *check)
{
    check->stage = "repairing";
    mend(check);
    check->stored_bytes = check->chunks * CHUNK_SIZE;
    check->usage.trouble = 0;
    check->proving = true;
    run_passes(check, true);
    if (!check->error && check->findings.count) {
        const struct finding *left = check->findings.items;
        check->error = fail(EUCLEAN,
                            "the repair would not have been complete, so nothing was "
                            "changed; this is a fault in nvheap-fsck (%s: %s)",
                            left->place, problems[left->problem].what);
    }
}

/* What the shared state remembers is of a log that is gone. */
static int empty_shared_state(int directory)
{
    int fd = open_regular(directory, SHARED_FILE, O_WRONLY | O_TRUNC);
    if (fd < 0)
        return errno == ENOENT ? 0 : fail_errno("cannot empty \"%s\"", SHARED_FILE);
    close(fd);
    return 0;
}

/* The heap reads through such links. Writing through one, perhaps as root, is not safe. */
static int refuse_links(int directory)
{
    static const char *const names[] = {SUPERBLOCK_FILE, CHUNKS_FILE, LOG_FILE};
    for (size_t i = 0; i < sizeof(names) / sizeof(*names); i++) {
        struct stat status;
        if (fstatat(directory, names[i], &status, AT_SYMLINK_NOFOLLOW) == 0 &&
            S_ISLNK(status.st_mode))
            return fail(ELOOP,
                        "the heap's file \"%s\" is a symbolic link; to repair the heap, "
                        "put the file itself there",
                        names[i]);
    }
    return 0;
}

static int repair(struct check *check)
{
    check->error = refuse_links(check->directory);
    uint64_t anchor = log_plan(check);
    mend_and_prove(check);
    if (!check->error)
        image_plan(check);
    check->stage = "writing";
    if (!check_progress(check, 0, 1))
        return check->error;

    int err = undo_protect(check->directory, check->steps.items, check->steps.count, anchor);
    if (err)
        return err;
    check->result->repaired = true;
    return empty_shared_state(check->directory);
}

/* Findings are reported after the thaw, so that a slow reader of them holds nobody up. */
static int check_heap(struct check *check)
{
    struct fsck_result *result = check->result;
    int err = result->in_use ? heap_freeze(check->heap) : 0;
    if (err)
        return err;
    check->error = image_open(check);
    if (!check->error)
        run_passes(check, false);
    if (result->in_use)
        heap_thaw(check->heap);
    if (check->error)
        return check->error;

    size_t found = check->findings.count;
    enum fsck_action action = check->options->action;
    findings_report(check);
    if (found == result->unfixable)
        return 0;
    result->repaired = false;
    return action == FSCK_REPAIR || (action == FSCK_PREEN && !result->lossy) ? repair(check) : 0;
}

static int open_scratch(const char *directory, bool exclusive, struct heap **heap)
{
    struct heap_options options = {.flags = HEAP_SCRATCH | HEAP_SALVAGE,
                                   .durability = DURABILITY_PROCESS};
    options.flags |= exclusive ? HEAP_EXCLUSIVE : 0;
    int err = heap_open(directory, &options, heap);
    if (err != -EUCLEAN && err != -EINVAL)
        return err;

    struct superblock superblock;
    if (!superblock_recover(directory, &superblock))
        return err == -EINVAL
                   ? err
                   : fail(EUCLEAN,
                          "%s has lost both superblocks and every chunk header, so none of its "
                          "checksums can be verified; restore it from a backup",
                          directory);
    options.superblock = &superblock;
    return heap_open(directory, &options, heap);
}

static int begin(struct check *check, const char *directory)
{
    bool writes = check->options->action != FSCK_CHECK;
    int err = open_scratch(directory, writes, &check->heap);
    if (err == -EBUSY && !writes) {
        check->result->in_use = true;
        err = heap_open(directory, &(struct heap_options){.flags = HEAP_RDONLY}, &check->heap);
    }
    if (err)
        return err;
    check->directory = heap_directory(check->heap);
    check->seed = heap_seed(check->heap);
    err = heap_usage(check->heap, &check->usage);
    check->result->left_open = check->usage.replayed;
    if (!err && check->usage.superblock.read_only) /* a reader's open lets that pass */
        return fail(ENOTSUP, "%s uses features of a newer format, which this nvheap can only read",
                    directory);
    return err;
}

/* The heap was never written through, so closing it has nothing to fail at. */
static void end(struct check *check)
{
    image_close(check);
    if (check->heap)
        (void)heap_close(check->heap);
    forget_survey(&check->survey);
    for (size_t i = 0; i < check->owned.count; i++)
        free(check->owned.items[i]);
    free(check->owned.items);
    free(check->findings.items);
    free(check->steps.items);
    free(check->files_created.items);
    free(check->files_removed.items);
}

/* Half a repair is not worth checking. Returns 1 if it was taken back, and all must start again. */
static int meet_interruption(struct check *check)
{
    uint64_t anchor;
    int err = undo_inspect(check->directory, REPAIRING_FILE, &anchor);
    if (err == -EUCLEAN) {
        found_at(check, PROBLEM_UNDO_DAMAGED, 0, "the heap");
        return check_heap(check);
    }
    if (err)
        return err;
    found_at(check, PROBLEM_REPAIR_INTERRUPTED, 0, "the heap");
    if (check->error)
        return check->error;
    findings_report(check);
    if (check->options->action == FSCK_CHECK)
        return 0;
    err = undo_roll_back(check->directory, REPAIRING_FILE);
    check->result->repaired = !err;
    return err ? err : 1;
}

int fsck_run(const char *directory, const struct fsck_options *options, struct fsck_result *result)
{
    static const struct fsck_options only_check;
    *result = (struct fsck_result){0};
    int status;
    do {
        struct check check = {.options = options ? options : &only_check, .result = result};
        status = begin(&check, directory);
        if (!status && check.usage.trouble & TROUBLE_REPAIRING)
            status = meet_interruption(&check);
        else if (!status)
            status = check_heap(&check);
        end(&check);
    } while (status > 0);
    return status;
}

int fsck_undo(const char *directory)
{
    struct heap *heap;
    int err = open_scratch(directory, true, &heap);
    if (err)
        return err;

    int fd = heap_directory(heap);
    bool interrupted = faccessat(fd, REPAIRING_FILE, F_OK, 0) == 0;
    const char *name = interrupted ? REPAIRING_FILE : UNDO_FILE;
    uint64_t anchor;
    err = undo_inspect(fd, name, &anchor);
    if (!err && !interrupted && !log_has_anchor(fd, anchor))
        err = fail(ESTALE,
                   "%s has been opened for writing since its repair, so undoing that "
                   "would damage it",
                   directory);
    if (!err)
        err = undo_roll_back(fd, name);
    (void)heap_close(heap);
    return err;
}
