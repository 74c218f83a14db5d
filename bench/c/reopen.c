/* If PATH is absent, only makes a store of COUNT objects there. Otherwise a writer makes COMMITS
 * commits and is killed, and a new process is timed from its open to its first lookup ("open"), and
 * on through its first allocation ("allocate"). The medians of KILLS such kills are reported. */
#include "bench/c/reopen.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static const char *path;
static uint64_t count, kills;
static double *to_lookup, *to_allocation;

/* It leaves no spare block, so the next toggle allocates. */
static void write_and_die(uint64_t turn)
{
    (void)turn;
    objects_open(path);
    for (uint64_t left = bench_option("COMMITS", 1000); left > 0; left--)
        objects_toggle_spare();
    if (objects_have_spare())
        objects_toggle_spare();
    REQUIRE(raise(SIGKILL) == 0);
}

static void recover(uint64_t turn)
{
    uint64_t number = bench_random(turn) % count;
    double start = bench_nanoseconds();
    objects_open(path);
    payload_check(objects_find(number), number);
    to_lookup[turn] = bench_nanoseconds() - start;
    REQUIRE(!objects_have_spare());
    objects_toggle_spare();
    to_allocation[turn] = bench_nanoseconds() - start;
    REQUIRE(objects_have_spare());
    objects_close();
}

static int in_child(void (*work)(uint64_t), uint64_t turn)
{
    int status;
    pid_t child = fork();
    REQUIRE(child >= 0);
    if (child == 0) {
        work(turn);
        _exit(EXIT_SUCCESS);
    }
    REQUIRE(waitpid(child, &status, 0) == child);
    return status;
}

int main(int argc, char **argv)
{
    count = bench_count(argc, argv);
    path = argv[1];
    if (access(path, F_OK) != 0) {
        objects_make(path, count);
        return 0;
    }
    kills = bench_option("KILLS", 5);
    to_lookup = bench_shared(2 * kills * sizeof(double));
    to_allocation = to_lookup + kills;
    for (uint64_t turn = 0; turn < kills; turn++) {
        int status = in_child(write_and_die, turn);
        REQUIRE(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
        REQUIRE(in_child(recover, turn) == 0);
    }
    bench_report("open", bench_percentile(to_lookup, kills, 50));
    bench_report("allocate", bench_percentile(to_allocation, kills, 50));
    return 0;
}
