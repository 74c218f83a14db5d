/* usage: workload library|mount|atomic|ioctls PATH SEAT LEDGER SEED run|endure|drain STEPS
 *        workload empty HEAP
 *
 * Checks the seat against its ledger, then makes STEPS changes. `run` ends at the first error.
 * `endure` prints it and goes on, unless the heap has stopped. `drain` ends by emptying the slots.
 * `empty` checks that a heap whose seats were all drained has leaked nothing.
 *
 * Exit status: 1 if the heap is wrong, 3 if a call failed, 4 if the heap has stopped. */
#include <signal.h>

#include "tests/workload/workload.h"

enum { EXIT_CALL_FAILED = 3, EXIT_STOPPED = 4, MAX_ERRORS = 3 };

struct worker {
    const struct slot_methods *methods;
    const char *path;
    unsigned seat;
    struct ledger *ledger;
    uint64_t random, steps_left;
    bool opened, drain;
};

static uint64_t draw(struct worker *worker, uint64_t bound)
{
    return (mix(++worker->random) >> 8) % bound;
}

/* Mostly small, with some of every class, and some on each side of the packed limit. */
static uint64_t draw_words(struct worker *worker)
{
    uint64_t dice = draw(worker, 64);
    if (dice == 0)
        return MAX_WORDS / 2 + draw(worker, MAX_WORDS / 2);
    return 1 + draw(worker, dice < 12 ? 24000 : dice < 32 ? 1200 : 40);
}

static int step(struct worker *worker)
{
    if (draw(worker, 8) == 0) {
        unsigned seat = (unsigned)draw(worker, LIBRARY_SEATS);
        return worker->methods->hold(seat, (unsigned)draw(worker, SLOTS) | 1);
    }
    unsigned slot = (unsigned)draw(worker, SLOTS);
    struct content content = {mix(++worker->random), worker->ledger->slots[slot].words};
    if (!content.words)
        content.words = draw_words(worker);
    else if (draw(worker, 3))
        content = (struct content){0};
    return ledger_change(worker->ledger, worker->methods, slot, content);
}

static int work(struct worker *worker)
{
    int err = worker->opened ? 0 : worker->methods->open(worker->path, worker->seat);
    if (err)
        return err;
    worker->opened = true;

    err = ledger_check(worker->ledger, worker->methods);
    for (; !err && worker->steps_left; worker->steps_left--)
        err = step(worker);
    for (unsigned slot = 0; !err && worker->drain && slot < SLOTS; slot++) {
        if (worker->ledger->slots[slot].words)
            err = ledger_change(worker->ledger, worker->methods, slot, (struct content){0});
    }
    return err;
}

static void print_error(int err, const char *stage)
{
    CHECK(*error_message());
    printf("%s while %s: %s\n", strerrorname_np(-err), stage, error_message());
    fflush(stdout);
}

static const struct slot_methods *methods_named(const char *name)
{
    if (strcmp(name, "library") == 0)
        return &library_slots;
    if (strcmp(name, "atomic") == 0)
        return &atomic_slots;
    return strcmp(name, "ioctls") == 0 ? &ioctl_slots : &mount_slots;
}

int main(int argc, char **argv)
{
    if (argc == 3 && strcmp(argv[1], "empty") == 0) {
        library_check_empty(argv[2]);
        return 0;
    }
    CHECK_EQ(argc, 8);
    signal(SIGBUS, SIG_DFL); /* the end of a client whose daemon died, and no sanitizer's concern */

    struct worker worker = {
        .methods = methods_named(argv[1]),
        .path = argv[2],
        .seat = (unsigned)strtoul(argv[3], NULL, 10),
        .ledger = ledger_open(argv[4]),
        .random = mix(strtoull(argv[5], NULL, 10)),
        .steps_left = strtoull(argv[7], NULL, 10),
        .drain = strcmp(argv[6], "drain") == 0,
    };
    int err, status = 0;
    for (int errors = 1; !status && (err = work(&worker)); errors++) {
        print_error(err, worker.opened ? "working" : "opening");
        if (strcmp(argv[6], "endure") != 0 || errors > MAX_ERRORS)
            _exit(EXIT_CALL_FAILED);
        if (worker.methods->stopped())
            status = EXIT_STOPPED;
    }

    err = worker.methods->close();
    if (err)
        print_error(err, "closing");
    CHECK(err || status != EXIT_STOPPED);
    return err && !status && strcmp(argv[6], "endure") != 0 ? EXIT_CALL_FAILED : status;
}
