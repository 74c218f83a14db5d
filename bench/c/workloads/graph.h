/* An undirected, scale-free graph of ELEMENTS vertices, for the two graph workloads. Beside it is a
 * volatile model to check it by. */
#ifndef BENCH_C_WORKLOADS_GRAPH_H
#define BENCH_C_WORKLOADS_GRAPH_H

#include "bench/c/workloads/workload.h"

#define UNREACHED UINT32_MAX

struct vertex {
    nvh_strong edges;
    uint64_t number;
    double centrality;
};

/* Each end has one. The pointer to the other end is weak, since edges make cycles. */
struct edge {
    nvh_strong next;
    nvh_weak to;
};

struct ends {
    uint32_t from, to;
};

/* Makes `degree` random edges for each vertex. An edge that comes twice cancels itself. */
void graph_create(unsigned degree);

/* Two different vertices, of which low numbers are likelier: R-MAT's distribution. */
struct ends graph_random_ends(uint64_t random);

/* In a transaction. */
struct vertex *graph_vertex(uint64_t number);
void graph_toggle(struct ends ends);

void model_toggle(struct ends ends);

/* The distance of each vertex from `source` in the model. */
void model_distances(uint32_t source, uint32_t *distances);

/* That the graph has just the model's edges. */
void graph_check(void);

#endif
