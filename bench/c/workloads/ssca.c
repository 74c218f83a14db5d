/* The last kernel of SSCA 2, betweenness centrality, by Brandes's method. An operation is one turn
 * of its outer loop: one transaction finds the shortest paths from a source, and adds each vertex's
 * share of them to its centrality. */
#include <math.h>
#include <stdlib.h>

#include "bench/c/workloads/graph.h"

struct visit {
    struct vertex *vertex;
    uint32_t distance;
    double paths, share;
};

static _Thread_local struct visit *visits; /* by vertex number */
static _Thread_local uint32_t *order;

static uint32_t count_paths(uint32_t source)
{
    uint32_t reached = 0;
    for (uint64_t number = 0; number < elements; number++)
        visits[number] = (struct visit){.distance = UNREACHED};
    visits[source] = (struct visit){graph_vertex(source), 0, 1, 0};
    order[reached++] = source;
    for (uint32_t done = 0; done < reached; done++) {
        const struct visit *from = &visits[order[done]];
        for (struct edge *edge = follow(&from->vertex->edges); edge; edge = follow(&edge->next)) {
            struct vertex *vertex = follow_weak(&edge->to);
            struct visit *to = &visits[load(&vertex->number)];
            if (to->distance == UNREACHED) {
                *to = (struct visit){vertex, from->distance + 1, 0, 0};
                order[reached++] = (uint32_t)(to - visits);
            }
            if (to->distance == from->distance + 1)
                to->paths += from->paths;
        }
    }
    return reached;
}

static void add_shares(void *source)
{
    for (uint32_t left = count_paths(*(uint32_t *)source); left > 1; left--) {
        struct visit *from = &visits[order[left - 1]];
        for (struct edge *edge = follow(&from->vertex->edges); edge; edge = follow(&edge->next)) {
            struct vertex *vertex = follow_weak(&edge->to);
            const struct visit *to = &visits[load(&vertex->number)];
            if (to->distance == from->distance + 1)
                from->share += from->paths / to->paths * (1 + to->share);
        }
        double centrality;
        load_bytes(&centrality, &from->vertex->centrality, sizeof centrality);
        centrality += from->share;
        save_bytes(&from->vertex->centrality, &centrality, sizeof centrality);
    }
}

void workload_build(void)
{
    graph_create(8);
}

void workload_operate(uint64_t random)
{
    if (!visits) {
        visits = scratch(elements, sizeof *visits);
        order = scratch(elements, sizeof *order);
    }
    atomically(add_shares, &(uint32_t){random % elements});
}

static void add_up(void *total)
{
    *(double *)total = 0;
    for (uint64_t number = 0; number < elements; number++) {
        double centrality;
        load_bytes(&centrality, &graph_vertex(number)->centrality, sizeof centrality);
        *(double *)total += centrality;
    }
}

/* A shortest path of n edges passes through n - 1 vertices, which gives the sum of all shares. */
void workload_check(uint64_t operations)
{
    graph_check();
    uint32_t *distances = scratch(elements, sizeof *distances);
    double expected = 0, total = 0;
    for (uint64_t operation = 0; operation < operations; operation++) {
        model_distances(operation_random(operation) % elements, distances);
        for (uint64_t number = 0; number < elements; number++)
            if (distances[number] != UNREACHED && distances[number] > 0)
                expected += distances[number] - 1;
    }
    atomically(add_up, &total);
    REQUIRE(expected > 0 && fabs(total - expected) < 1e-9 * expected);
    free(distances);
}
