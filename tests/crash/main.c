/* Simulated power cuts. Before every sync and fence of a workload, and after every operation, it
 * builds images of what the medium could hold. Each must open, match the model and pass fsck.
 *
 *     crash DIRECTORY MODE SEED IMAGES [SITE[@OPERATION]]
 *         runs workloads from SEED on until so many images are done, leaving out the syncs or
 *         fences of SITE if one is given
 *     crash DIRECTORY TOKEN [SITE[@OPERATION]]
 *         replays the image that a failure named, and leaves it in DIRECTORY/kept
 */
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <time.h>

#include "lib/handle.h"
#include "tests/c/fsck_support.h"
#include "tests/c/heap_support.h"
#include "tests/crash/medium.h"
#include "tests/crash/rig.h"

#define OPERATIONS 60
#define IMAGES_PER_POINT 3
#define POINTS_AFTER_OMISSION 5
#define MOST_WORKLOADS_WITH_OMISSION 200
#define RECOVERY_ONE_IN 12 /* images whose recovery is crashed too */

struct token {
    char mode[16];
    uint64_t seed;
    unsigned point, image;
};

static struct token now, wanted;
static bool replaying;
static const char *omitted, *root;
static int64_t last_omission; /* the point; images are built only shortly after it */
static uint64_t images, recovery_images, image_limit;

/* Level 0 is the workload's heap, 1 an image of it being recovered, and 2 an image of that. */
static struct medium *media[3];
static char paths[3][PATH_MAX];
static unsigned level;
static const char *sites[2];
static uint64_t recovery_dice;
static _Thread_local bool doomed;

/* ---- Time and chance, which the linker routes here so that a token replays exactly */

static uint64_t elapsed; /* milliseconds */

int __wrap_clock_gettime(clockid_t clock, struct timespec *time);
ssize_t __wrap_getrandom(void *bytes, size_t length, unsigned flags);

int __wrap_clock_gettime(clockid_t clock, struct timespec *time)
{
    (void)clock;
    *time = (struct timespec){1000000 + (time_t)(elapsed / 1000), (long)(elapsed % 1000) * 1000000};
    return 0;
}

ssize_t __wrap_getrandom(void *bytes, size_t length, unsigned flags)
{
    (void)flags;
    uint64_t state = now.seed + level;
    for (size_t i = 0; i < length; i++)
        ((char *)bytes)[i] = (char)next_random(&state);
    return (ssize_t)length;
}

void rig_pass_time(unsigned milliseconds)
{
    elapsed += milliseconds;
}

/* ---- Judging an image */

static void print_token(void)
{
    fprintf(stderr, "failed in \"%s\", before \"%s\"%s%s\ntoken %s:%" PRIu64 ":%u:%u\n",
            workload_operation, sites[0] ? sites[0] : "",
            level > 1 ? ", and in recovery before " : "", level > 1 ? sites[1] : "", now.mode,
            now.seed, now.point, now.image);
}

/* A failed check ends in _exit, and a fault in a signal. Both must leave the token. */
void __real__exit(int status) __attribute__((noreturn));
void __wrap__exit(int status) __attribute__((noreturn));

void __wrap__exit(int status)
{
    if (status == 1)
        print_token();
    __real__exit(status);
}

/* Printing is not safe here, but the process is lost anyway. The fault then happens again. */
static void on_fault(int number)
{
    (void)number;
    print_token();
}

static void check_model(nvh_heap *heap)
{
    const char *wrong = workload_judge(heap);
    if (wrong)
        FAIL("the heap is in no allowed state: %s", wrong);
    CHECK_OK(nvh_close(heap));
}

/* A reader and fsck replay the log in their own way, so some images meet them first. */
static void judge(uint64_t dice)
{
    const char *path = paths[level];
    bool is_made = workload_heap_is_made();
    nvh_heap *heap;
    if (is_made && dice % 4 == 0)
        check_clean(path);
    if (is_made && dice % 4 == 1) {
        CHECK_OK(nvh_open(path, NVH_RDONLY, &heap));
        check_model(heap);
    }

    if (level == 1 && dice / 4 % RECOVERY_ONE_IN == 0) {
        media[1] = medium_create(path, strcmp(now.mode, "pmem") == 0);
        recovery_dice = dice;
    }
    CHECK_OK(nvh_open(path, is_made ? 0 : NVH_CREATE, &heap));
    if (media[level])
        medium_destroy(media[level]);
    media[level] = NULL;
    check_model(heap);
    check_clean(path);
}

static void crash_workload(const char *site)
{
    now.point++;
    sites[0] = site;
    for (now.image = 0; now.image < IMAGES_PER_POINT; now.image++) {
        if (replaying ? now.point != wanted.point || now.image != wanted.image
                      : images >= image_limit)
            continue;
        if (!replaying && omitted && now.point > last_omission + POINTS_AFTER_OMISSION)
            continue;
        uint64_t dice = now.seed << 32 | now.point << 4 | now.image;
        uint64_t seed = next_random(&dice);

        /* The image that loses nothing finds least, so it gets one turn in four. */
        unsigned image = now.image == 1 && now.point % 4 ? 2 : now.image;
        if (replaying) {
            char kept[PATH_MAX];
            CHECK(snprintf(kept, sizeof kept, "%s/kept", root) < PATH_MAX);
            medium_crash(media[0], kept, image, seed);
        }
        medium_crash(media[0], paths[1], image, seed);
        level = 1;
        judge(next_random(&dice));
        level = 0;
        images++;
    }
}

static void crash_recovery(const char *site)
{
    sites[1] = site;
    uint64_t seed = next_random(&recovery_dice);
    medium_crash(media[1], paths[2], seed % 3 ? 2 : 0, seed);
    level = 2;
    judge(next_random(&recovery_dice));
    level = 1;
    images++;
    recovery_images++;
}

/* ---- Following the workload */

static bool survives_power_cuts(void)
{
    return strcmp(now.mode, "process") != 0;
}

void rig_sample(void)
{
    medium_sample(media[0]);
}

void rig_crash_point(bool closed)
{
    rig_sample();
    if (closed || survives_power_cuts())
        crash_workload("its end");
}

void rig_take_as_durable(void)
{
    medium_destroy(media[0]);
    media[0] = medium_create(paths[0], strcmp(now.mode, "pmem") == 0);
}

void rig_direct_sync(uint64_t file)
{
    rig_crash_point(false);
    medium_note(media[0], &(struct media_event){.operation = MEDIA_SYNC, .file = file});
}

void rig_die_at_next_sync(void)
{
    doomed = true;
}

static bool is_omitted(const char *site)
{
    size_t length = strlen(site);
    return omitted && strncmp(omitted, site, length) == 0 &&
           (!omitted[length] ||
            (omitted[length] == '@' && strcmp(omitted + length + 1, workload_operation) == 0));
}

/* Real syncs are left out, since it is the simulated medium that has to last. */
static int observe(const struct media_event *event)
{
    bool waits = event->operation == MEDIA_SYNC || event->operation == MEDIA_FENCE;
    if (!media[level])
        return waits;
    if (waits && doomed) {
        medium_forget_flushes(media[level]);
        pthread_exit(NULL);
    }
    if (waits) {
        medium_sample(media[level]);
        if (level == 0 && survives_power_cuts())
            crash_workload(event->site);
        else if (level == 1 && survives_power_cuts())
            crash_recovery(event->site);
    }

    if (!waits || !is_omitted(event->site))
        medium_note(media[level], event);
    else if (level == 0)
        last_omission = now.point;
    return waits;
}

static void run_seed(void)
{
    remove_tree(paths[0]);
    now.point = 0;
    last_omission = -POINTS_AFTER_OMISSION;
    elapsed = 0;
    media[0] = medium_create(paths[0], strcmp(now.mode, "pmem") == 0);
    workload_run(paths[0], now.seed, OPERATIONS);
    medium_destroy(media[0]);
    media[0] = NULL;
}

static bool parse_arguments(int argc, char **argv)
{
    if (argc < 3)
        return false;
    root = argv[1];
    size_t length = strcspn(argv[2], ":");
    if (length >= sizeof now.mode)
        return false;
    memcpy(now.mode, argv[2], length);
    replaying = argv[2][length] == ':';
    if (replaying) {
        char *rest = argv[2] + length;
        now.seed = strtoull(rest + 1, &rest, 10);
        wanted.point = *rest ? (unsigned)strtoul(rest + 1, &rest, 10) : 0;
        wanted.image = *rest ? (unsigned)strtoul(rest + 1, &rest, 10) : 0;
        omitted = argv[3];
        return wanted.point && !*rest;
    }
    if (argc < 5)
        return false;
    now.seed = strtoull(argv[3], NULL, 10);
    image_limit = strtoull(argv[4], NULL, 10);
    omitted = argv[5];
    return true;
}

int main(int argc, char **argv)
{
    if (!parse_arguments(argc, argv)) {
        fprintf(stderr, "usage: crash DIRECTORY (MODE SEED IMAGES | TOKEN) [SITE[@OPERATION]]\n");
        return 2;
    }
    for (unsigned i = 0; i < COUNT_OF(paths); i++)
        CHECK(snprintf(paths[i], PATH_MAX, "%s/level%u", root, i) < PATH_MAX);
    CHECK_OK(setenv("NVHEAP_DURABILITY", now.mode, 1));
    CHECK_OK(setenv("NVHEAP_ADDRESS_SPACE", "1", 1));
    const struct sigaction once = {.sa_handler = on_fault, .sa_flags = SA_RESETHAND};
    CHECK(!sigaction(SIGSEGV, &once, NULL) && !sigaction(SIGBUS, &once, NULL));
    media_observer = observe;

    uint64_t first = now.seed;
    do {
        run_seed();
        now.seed++;
    } while (images < image_limit && (!omitted || now.seed - first < MOST_WORKLOADS_WITH_OMISSION));
    printf("%" PRIu64 " images, %" PRIu64 " of them in recovery, from %" PRIu64 " workloads\n",
           images, recovery_images, now.seed - first);
    return 0;
}
