/* Runs a phase on threads or processes, with the probe that the environment asks for. */
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "bench/c/bench.h"
#include "bench/c/step.h"

/* Those who work side by side. It is in shared memory. */
struct team {
    pthread_barrier_t barrier;
    cpu_set_t processors;
    unsigned members;
    bool pinned;
    atomic_uint finished;
    _Atomic double start;
    double time; /* for one operation */
    struct {
        _Alignas(128) _Atomic uint64_t done;
    } progress[WORKERS_MAX];
};

static struct {
    uint64_t count;
    bench_operation *operation;
    struct team *team;
    double *latencies; /* of every operation, or NULL */
} job;

unsigned bench_workers(void)
{
    uint64_t workers = bench_option("WORKERS", 1);
    REQUIRE(workers >= 1 && workers <= WORKERS_MAX);
    return (unsigned)workers;
}

static bool probing(const char *what)
{
    const char *probe = getenv("PROBE");
    return probe && strcmp(probe, what) == 0;
}

static void report_detail(const char *phase, const char *detail, double value)
{
    char name[64];
    snprintf(name, sizeof name, "%s.%s", phase, detail);
    bench_report(name, value);
}

static void operate(unsigned worker, _Atomic uint64_t *done)
{
    double before = bench_nanoseconds();
    for (uint64_t number = 0; number < job.count; number++) {
        job.operation(worker, number);
        atomic_store_explicit(done, number + 1, memory_order_relaxed);
        if (job.latencies) {
            double after = bench_nanoseconds();
            job.latencies[worker * job.count + number] = after - before;
            before = after;
        }
    }
}

static struct team *team_make(unsigned members, unsigned waiters)
{
    struct team *team = bench_shared(sizeof *team);
    pthread_barrierattr_t shared;
    cpu_set_t *allowed = &team->processors;
    REQUIRE(pthread_barrierattr_init(&shared) == 0);
    REQUIRE(pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED) == 0);
    REQUIRE(pthread_barrier_init(&team->barrier, &shared, waiters) == 0);
    REQUIRE(sched_getaffinity(0, sizeof *allowed, allowed) == 0);
    team->members = members;
    team->pinned = members <= (unsigned)CPU_COUNT(allowed);
    return team;
}

static void meet(void)
{
    int result = pthread_barrier_wait(&job.team->barrier);
    REQUIRE(result == 0 || result == PTHREAD_BARRIER_SERIAL_THREAD);
}

static void pin(unsigned member)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    for (unsigned processor = 0; !CPU_COUNT(&one); processor++)
        if (CPU_ISSET(processor, &job.team->processors) && member-- == 0)
            CPU_SET(processor, &one);
    REQUIRE(sched_setaffinity(0, sizeof one, &one) == 0);
}

/* Members with a processor each are timed until the first is through, and so only while all work.
 * Otherwise it is until the last is. */
static void take_part(unsigned member, unsigned worker)
{
    struct team *team = job.team;
    if (team->pinned)
        pin(member);
    meet();
    meet();
    double none = 0;
    atomic_compare_exchange_strong(&team->start, &none, bench_nanoseconds());
    operate(worker, &team->progress[member].done);
    if (++team->finished == (team->pinned ? 1 : team->members)) {
        uint64_t done = 0;
        for (unsigned i = 0; i < team->members; i++)
            done += team->progress[i].done;
        team->time = (bench_nanoseconds() - team->start) / (double)done;
    }
    meet();
}

static void *work(void *worker)
{
    take_part(*(unsigned *)worker, *(unsigned *)worker);
    return NULL;
}

/* A worker that fails never comes to its meeting, and the others would wait for ever. */
static void child_ended(int signal, siginfo_t *child, void *context)
{
    (void)signal, (void)context;
    if (child->si_code != CLD_EXITED || child->si_status != 0)
        _exit(EXIT_FAILURE);
}

/* Returns true in the child. */
static bool fork_worker(void)
{
    struct sigaction action = {.sa_sigaction = child_ended,
                               .sa_flags = SA_SIGINFO | SA_RESTART | SA_NOCLDSTOP};
    REQUIRE(sigaction(SIGCHLD, &action, NULL) == 0);
    pid_t child = fork();
    REQUIRE(child > 0 || (child == 0 && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0));
    return child == 0;
}

static void run_together(const char *name, unsigned workers)
{
    job.team = team_make(workers, workers + 1);
    bool processes = bench_option("PROCESSES", 0);
    pthread_t threads[WORKERS_MAX];
    unsigned numbers[WORKERS_MAX];
    for (unsigned i = 0; i < workers; i++) {
        numbers[i] = i;
        if (!processes) {
            REQUIRE(pthread_create(&threads[i], NULL, work, &numbers[i]) == 0);
        } else if (fork_worker()) {
            work(&numbers[i]);
            _exit(EXIT_SUCCESS);
        }
    }
    meet();
    phase_mark(name);
    meet();
    meet();
    phase_mark("");
    bench_report(name, job.team->time);
    for (unsigned i = 0; i < workers; i++) {
        int status = 0;
        REQUIRE(processes ? wait(&status) > 0 && status == 0 : !pthread_join(threads[i], NULL));
    }
    REQUIRE(munmap(job.team, sizeof *job.team) == 0);
}

/* ---- Copies of the whole program, which meet in each phase */

static unsigned copy;
static struct team *copies;

static void await_copies(void)
{
    for (int status; copy == 0 && wait(&status) > 0;)
        if (status != 0)
            _exit(EXIT_FAILURE);
}

const char *bench_copies(const char *path)
{
    static char own[PATH_MAX];
    uint64_t count = bench_option("COPIES", 1);
    if (count == 1)
        return path;
    REQUIRE(count > 1 && count <= WORKERS_MAX && bench_workers() == 1 && !getenv("PROBE"));
    copies = team_make((unsigned)count, (unsigned)count);
    for (unsigned i = 1; copy == 0 && i < count; i++)
        copy = fork_worker() ? i : 0;
    REQUIRE(atexit(await_copies) == 0);
    REQUIRE(snprintf(own, sizeof own, "%s.%u", path, copy) < (int)sizeof own);
    return own;
}

static void run_as_copy(const char *name)
{
    job.team = copies;
    take_part(copy, 0);
    if (copy != 0)
        return;
    bench_report(name, copies->time);
    copies->start = 0;
    copies->finished = 0;
    for (unsigned i = 0; i < copies->members; i++)
        copies->progress[i].done = 0;
}

/* ---- Probes */

/* Stepping is slow, so it takes one operation at random from each of STEPPED equal stretches. */
static void run_stepped(const char *name)
{
    uint64_t wanted = bench_option("STEPPED", 16), stepped = 0;
    uint64_t stretch = wanted && job.count > wanted ? job.count / wanted : 1;
    struct steps steps = {0};
    for (uint64_t number = 0; number < job.count; number++) {
        if (number % stretch == bench_random(number / stretch) % stretch)
            stepped += step_through(job.operation, number, &steps);
        else
            job.operation(0, number);
    }
    if (stepped) {
        report_detail(name, "fences", (double)steps.fences / (double)stepped);
        report_detail(name, "instructions", (double)steps.instructions / (double)stepped);
    }
}

void phase_run(const char *name, uint64_t count, bench_operation *operation)
{
    unsigned workers = bench_workers();
    uint64_t total = workers * count;
    job.count = count;
    job.operation = operation;
    job.latencies = probing("latency") ? bench_shared(total * sizeof(double)) : NULL;
    if (probing("fences")) {
        REQUIRE(workers == 1);
        run_stepped(name);
    } else if (copies) {
        run_as_copy(name);
    } else if (workers > 1) {
        run_together(name, workers);
    } else {
        _Atomic uint64_t done = 0;
        phase_begin(name);
        operate(0, &done);
        phase_end(count);
    }
    if (job.latencies) {
        report_detail(name, "p99", bench_percentile(job.latencies, total, 99));
        REQUIRE(munmap(job.latencies, total * sizeof(double)) == 0);
    }
}
