/* nvm_malloc's linked lists, through nvm_malloc.h. Each worker builds LISTS doubly linked lists of
 * COUNT elements, each with a named root, and then their process is killed. Recovery is timed to
 * the return of nvm_initialize, and every list is walked. */
#include <nvm_malloc.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "bench/c/bench.h"

/* A list is a ring through its root. The pointers are relative. */
struct element {
    void *next, *previous;
    uint64_t value;
};

static uint64_t count, lists;

static const char *id_of(uint64_t list)
{
    static _Thread_local char id[32];
    snprintf(id, sizeof id, "list-%llu", (unsigned long long)list);
    return id;
}

static void append(unsigned worker, uint64_t number)
{
    static _Thread_local struct element *root;
    if (number % count == 0) {
        const char *id = id_of(worker * lists + number / count);
        root = nvm_reserve_id(id, sizeof *root);
        REQUIRE(root);
        root->next = root->previous = nvm_rel(root);
        nvm_activate_id(id);
    }
    REQUIRE(root);
    struct element *last = nvm_abs(root->previous), *element = nvm_reserve(sizeof *element);
    REQUIRE(element);
    *element = (struct element){last->next, root->previous, number % count};
    nvm_activate(element, &last->next, element, &root->previous, element);
}

static void check(const struct element *root)
{
    REQUIRE(root);
    const struct element *element = root;
    for (uint64_t value = 0; value <= count; value++) {
        const struct element *next = nvm_abs(element->next);
        REQUIRE(nvm_abs(next->previous) == element);
        REQUIRE(value == count ? next == root : next->value == value);
        element = next;
    }
}

int main(int argc, char **argv)
{
    count = bench_count(argc, argv);
    lists = bench_option("LISTS", 1);
    pid_t writer = fork();
    REQUIRE(writer >= 0);
    if (writer == 0) {
        REQUIRE(nvm_initialize(argv[1], 0));
        phase_run("append", lists * count, append);
        REQUIRE(raise(SIGKILL) == 0);
    }
    int status;
    REQUIRE(waitpid(writer, &status, 0) == writer);
    REQUIRE(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);

    phase_begin("recover");
    REQUIRE(nvm_initialize(argv[1], 1));
    phase_end(1);
    for (uint64_t list = 0; list < lists * bench_workers(); list++)
        check(nvm_get_id(id_of(list)));
    nvm_teardown();
    return 0;
}
