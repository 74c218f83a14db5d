/* Power cuts under safe pointers. Once a writer has registered a type, an image must hold exactly
 * the objects that the roots keep after the last transaction, or after the one under way. */
#include <pthread.h>

#include "tests/c/safe_model.h"
#include "tests/crash/rig.h"

const char *workload_operation = "open";

static bool is_made;

bool workload_heap_is_made(void)
{
    return is_made;
}

static bool matches_without_holds(nvh_heap *image, struct model model)
{
    model_end_holds(&model);
    return model_matches(image, &model);
}

struct verdict {
    nvh_heap *image;
    bool allowed;
};

/* The workload may be in the middle of a commit, so this has a thread of its own. */
static void *judge(void *argument)
{
    struct verdict *verdict = argument;
    if (heap_writable(verdict->image->heap))
        CHECK_OK(nvh_safe_register(verdict->image, &item_type));
    verdict->allowed = matches_without_holds(verdict->image, committed) ||
                       matches_without_holds(verdict->image, next);
    return NULL;
}

const char *workload_judge(struct nvh_heap *image)
{
    struct verdict verdict = {image, false};
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, judge, &verdict));
    CHECK_OK(pthread_join(thread, NULL));
    return verdict.allowed ? NULL : "its objects, pointers or counts are not the model's";
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    next = committed = (struct model){.dice = seed};
    is_made = false;
    workload_operation = "open";
    open_nodes(path);
    is_made = true;
    workload_operation = "transact";
    for (unsigned i = 0; i < operations; i++) {
        random_transaction(false);
        rig_pass_time(60);
        if (i % 4 == 0)
            rig_crash_point(false);
    }
    workload_operation = "close";
    CHECK_OK(nvh_close(heap));
    rig_crash_point(true);
}
