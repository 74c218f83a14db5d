/* Runs a phase on threads or processes, with the probe that the environment asks for. */
#include <pthread.h>
#include <signal.h>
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

static struct {
    uint64_t count;
    bench_operation *operation;
    pthread_barrier_t *barrier;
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

static void operate(unsigned worker)
{
    if (!job.latencies) {
        for (uint64_t number = 0; number < job.count; number++)
            job.operation(worker, number);
        return;
    }
    double before = bench_nanoseconds();
    for (uint64_t number = 0; number < job.count; number++) {
        job.operation(worker, number);
        double after = bench_nanoseconds();
        job.latencies[worker * job.count + number] = after - before;
        before = after;
    }
}

static void meet(void)
{
    int result = pthread_barrier_wait(job.barrier);
    REQUIRE(result == 0 || result == PTHREAD_BARRIER_SERIAL_THREAD);
}

/* The clock starts between the first two meetings, and stops after the third. */
static void *work(void *worker)
{
    meet();
    meet();
    operate(*(unsigned *)worker);
    meet();
    return NULL;
}

/* A worker that fails never comes to its meeting, and the others would wait for ever. */
static void child_ended(int signal, siginfo_t *child, void *context)
{
    (void)signal, (void)context;
    if (child->si_code != CLD_EXITED || child->si_status != 0)
        _exit(EXIT_FAILURE);
}

static void start_process(unsigned *worker)
{
    struct sigaction action = {.sa_sigaction = child_ended,
                               .sa_flags = SA_SIGINFO | SA_RESTART | SA_NOCLDSTOP};
    REQUIRE(sigaction(SIGCHLD, &action, NULL) == 0);
    pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0) {
        REQUIRE(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
        work(worker);
        _exit(EXIT_SUCCESS);
    }
}

static void run_together(const char *name, unsigned workers)
{
    pthread_barrierattr_t shared;
    job.barrier = bench_shared(sizeof *job.barrier);
    REQUIRE(pthread_barrierattr_init(&shared) == 0);
    REQUIRE(pthread_barrierattr_setpshared(&shared, PTHREAD_PROCESS_SHARED) == 0);
    REQUIRE(pthread_barrier_init(job.barrier, &shared, workers + 1) == 0);

    bool processes = bench_option("PROCESSES", 0);
    pthread_t threads[WORKERS_MAX];
    unsigned numbers[WORKERS_MAX];
    for (unsigned i = 0; i < workers; i++) {
        numbers[i] = i;
        if (processes)
            start_process(&numbers[i]);
        else
            REQUIRE(pthread_create(&threads[i], NULL, work, &numbers[i]) == 0);
    }
    meet();
    phase_begin(name);
    meet();
    meet();
    phase_end(workers * job.count);
    for (unsigned i = 0; i < workers; i++) {
        int status = 0;
        REQUIRE(processes ? wait(&status) > 0 && status == 0 : !pthread_join(threads[i], NULL));
    }
    REQUIRE(munmap(job.barrier, sizeof *job.barrier) == 0);
}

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
    } else if (workers > 1) {
        run_together(name, workers);
    } else {
        phase_begin(name);
        operate(0);
        phase_end(count);
    }
    if (job.latencies) {
        report_detail(name, "p99", bench_percentile(job.latencies, total, 99));
        REQUIRE(munmap(job.latencies, total * sizeof(double)) == 0);
    }
}
