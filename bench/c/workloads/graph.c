/* The graph, and its model, which is a matrix of bits. */
#include "bench/c/workloads/graph.h"

#include <stdlib.h>

static const struct nvh_field slot_fields[] = {{0, 1, 0, "vertex"}};
static const struct nvh_field vertex_fields[] = {NVH_STRONG(struct vertex, edges, "edge")};
static const struct nvh_field edge_fields[] = {NVH_STRONG(struct edge, next, "edge"),
                                               NVH_WEAK(struct edge, to, "vertex")};
static const struct nvh_type slot_type = {"slot", sizeof(nvh_strong), slot_fields, 1};
static const struct nvh_type vertex_type = {"vertex", sizeof(struct vertex), vertex_fields, 1};
static const struct nvh_type edge_type = {"edge", sizeof(struct edge), edge_fields, 2};

static nvh_strong *slots;
static uint64_t *matrix, row_words;

struct ends graph_random_ends(uint64_t random)
{
    struct ends ends = {0, 0};
    while (ends.from == ends.to) {
        ends = (struct ends){0, 0};
        for (uint32_t bit = 1; bit < elements; bit *= 2) {
            random = bench_random(random);
            uint64_t percent = random % 100; /* the quadrants take 55, 10, 10 and 25 */
            ends.from |= percent >= 65 ? bit : 0;
            ends.to |= percent >= 75 || (percent >= 55 && percent < 65) ? bit : 0;
        }
    }
    return ends;
}

struct vertex *graph_vertex(uint64_t number)
{
    return follow(&slots[number]);
}

static void toggle_end(struct vertex *from, const struct vertex *to)
{
    nvh_strong *link = &from->edges;
    struct edge *edge;
    while ((edge = follow(link)) && follow_weak(&edge->to) != to)
        link = &edge->next;
    if (edge) {
        point(link, follow(&edge->next));
        return;
    }
    edge = make(&edge_type, 1);
    point_weak(&edge->to, to);
    point(link, edge);
}

void graph_toggle(struct ends ends)
{
    toggle_end(graph_vertex(ends.from), graph_vertex(ends.to));
    toggle_end(graph_vertex(ends.to), graph_vertex(ends.from));
}

static void flip(uint64_t from, uint64_t to)
{
    matrix[from * row_words + to / 64] ^= UINT64_C(1) << to % 64;
}

void model_toggle(struct ends ends)
{
    flip(ends.from, ends.to);
    flip(ends.to, ends.from);
}

static void make_vertices(void *array)
{
    for (uint64_t number = 0; number < elements; number++) {
        struct vertex *vertex = make(&vertex_type, 1);
        vertex->number = number;
        point((nvh_strong *)array + number, vertex);
    }
}

static void add_edge(void *ends)
{
    graph_toggle(*(struct ends *)ends);
}

void graph_create(unsigned degree)
{
    REQUIRE(elements >= 64 && (elements & (elements - 1)) == 0);
    row_words = elements / 64;
    matrix = scratch(elements * row_words, sizeof *matrix);
    register_type(&vertex_type);
    register_type(&edge_type);
    slots = make_root(&slot_type, elements, make_vertices);
    for (uint64_t number = 0; number < degree * elements; number++) {
        struct ends ends = graph_random_ends(bench_random(number));
        atomically(add_edge, &ends);
        model_toggle(ends);
    }
}

void model_distances(uint32_t source, uint32_t *distances)
{
    uint32_t *queue = scratch(elements, sizeof *queue), queued = 0;
    for (uint64_t number = 0; number < elements; number++)
        distances[number] = UNREACHED;
    distances[source] = 0;
    queue[queued++] = source;
    for (uint32_t done = 0; done < queued; done++) {
        for (uint32_t word = 0; word < row_words; word++) {
            for (uint64_t bits = matrix[queue[done] * row_words + word]; bits; bits &= bits - 1) {
                uint32_t to = word * 64 + (uint32_t)__builtin_ctzll(bits);
                if (distances[to] != UNREACHED)
                    continue;
                distances[to] = distances[queue[done]] + 1;
                queue[queued++] = to;
            }
        }
    }
    free(queue);
}

static void flip_every_edge(void *unused)
{
    (void)unused;
    for (uint64_t from = 0; from < elements; from++)
        for (struct edge *edge = follow(&graph_vertex(from)->edges); edge;
             edge = follow(&edge->next))
            flip(from, load(&((struct vertex *)follow_weak(&edge->to))->number));
}

void graph_check(void)
{
    atomically(flip_every_edge, NULL);
    for (uint64_t word = 0; word < elements * row_words; word++)
        REQUIRE(matrix[word] == 0);
    atomically(flip_every_edge, NULL);
}
