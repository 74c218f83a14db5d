/* Six degrees: a search from both ends for a path of at most six edges, and then, in a transaction
 * of its own, the insertion or removal of an edge. */
#include <stdlib.h>

#include "bench/c/workloads/graph.h"

#define DEGREES 6
#define CHECKED_SOURCES 4
#define CHECKED_TARGETS 16

struct search {
    struct ends ends;
    bool found;
};

/* A vertex's mark is the number of the last search that reached it, plus the side it came from. */
static _Thread_local uint64_t *marks, searches;
static _Thread_local struct side {
    struct vertex **queue;
    uint64_t done, queued;
} sides[2];

/* Returns whether the other side has been there. */
static bool reach(int side, struct vertex *vertex)
{
    uint64_t *mark = &marks[load(&vertex->number)];
    if (*mark < searches) {
        *mark = searches + side;
        sides[side].queue[sides[side].queued++] = vertex;
    }
    return *mark != searches + side;
}

static bool go_one_further(int side)
{
    struct side *own = &sides[side];
    for (uint64_t end = own->queued; own->done < end; own->done++)
        for (struct edge *edge = follow(&own->queue[own->done]->edges); edge;
             edge = follow(&edge->next))
            if (reach(side, follow_weak(&edge->to)))
                return true;
    return false;
}

static void find_path(void *argument)
{
    struct search *search = argument;
    if (!marks) {
        marks = scratch(elements, sizeof *marks);
        for (int side = 0; side < 2; side++)
            sides[side].queue = scratch(elements, sizeof(struct vertex *));
    }
    searches += 2;
    sides[0].done = sides[0].queued = sides[1].done = sides[1].queued = 0;
    reach(0, graph_vertex(search->ends.from));
    search->found = reach(1, graph_vertex(search->ends.to));
    for (unsigned length = 0; length < DEGREES && !search->found; length++)
        search->found =
            go_one_further(sides[1].queued - sides[1].done < sides[0].queued - sides[0].done);
}

static bool is_near(uint32_t from, uint32_t to)
{
    struct search search = {{from, to}, false};
    atomically(find_path, &search);
    return search.found;
}

static void change_edge(void *random)
{
    graph_toggle(graph_random_ends(*(uint64_t *)random));
}

void workload_build(void)
{
    graph_create(4);
}

void workload_operate(uint64_t random)
{
    is_near((uint32_t)random % elements, (random >> 32) % elements);
    atomically(change_edge, &random);
}

void workload_check(uint64_t operations)
{
    for (uint64_t operation = 0; operation < operations; operation++)
        model_toggle(graph_random_ends(operation_random(operation)));
    graph_check();

    uint32_t *distances = scratch(elements, sizeof *distances);
    for (uint64_t i = 0; i < CHECKED_SOURCES; i++) {
        uint32_t from = (bench_random(i) >> 32) * elements >> 32;
        model_distances(from, distances);
        for (uint32_t to = 0; to < elements; to++)
            if (to % (elements / CHECKED_TARGETS) == i || distances[to] / 2 == DEGREES / 2)
                REQUIRE(is_near(from, to) == (distances[to] <= DEGREES));
    }
    free(distances);
}
