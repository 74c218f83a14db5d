/* The workloads' driver. A failed call leaves a body by longjmp, so that the data structures read
 * as they would in a textbook. The jump crosses no frame of the library. */
#include "bench/c/workloads/workload.h"

#include <setjmp.h>
#include <stdlib.h>

uint64_t elements;

static nvh_heap *heap;
static uint64_t each;

static _Thread_local struct {
    void (*body)(void *argument);
    nvh_tx *tx;
    jmp_buf escape;
    int err;
} current;

static void pass_on(int err)
{
    if (!err)
        return;
    current.err = err;
    longjmp(current.escape, 1);
}

static int run_body(nvh_tx *tx, void *argument)
{
    current.tx = tx;
    if (setjmp(current.escape))
        return current.err;
    current.body(argument);
    return 0;
}

void atomically(void (*body)(void *argument), void *argument)
{
    current.body = body;
    REQUIRE(nvh_transact(heap, run_body, argument) == 0);
}

void register_type(const struct nvh_type *type)
{
    REQUIRE(nvh_safe_register(heap, type) == 0);
}

void *make(const struct nvh_type *type, size_t count)
{
    void *object = NULL;
    pass_on(nvh_safe_new(current.tx, type, count, &object));
    return object;
}

struct root {
    const struct nvh_type *type;
    size_t count;
    void (*fill)(void *array);
    void *array;
};

static void set_root(void *argument)
{
    struct root *root = argument;
    root->array = make(root->type, root->count);
    if (root->fill)
        root->fill(root->array);
    pass_on(nvh_safe_set_root(current.tx, root->type->name, root->array));
    pass_on(nvh_safe_hold(current.tx, root->array));
}

void *make_root(const struct nvh_type *type, size_t count, void (*fill)(void *array))
{
    struct root root = {type, count, fill, NULL};
    register_type(type);
    atomically(set_root, &root);
    return root.array;
}

void load_bytes(void *to, const void *field, size_t size)
{
    pass_on(nvh_tx_read(current.tx, to, field, size));
}

void save_bytes(void *field, const void *from, size_t size)
{
    pass_on(nvh_tx_write(current.tx, field, from, size));
}

uint64_t load(const uint64_t *field)
{
    uint64_t value;
    load_bytes(&value, field, sizeof value);
    return value;
}

void save(uint64_t *field, uint64_t value)
{
    save_bytes(field, &value, sizeof value);
}

void *follow(const nvh_strong *field)
{
    void *target = NULL;
    pass_on(nvh_safe_get(current.tx, field, &target));
    return target;
}

void point(nvh_strong *field, const void *target)
{
    pass_on(nvh_safe_set(current.tx, field, target));
}

void *follow_weak(const nvh_weak *field)
{
    void *target = NULL;
    pass_on(nvh_safe_get_weak(current.tx, field, &target));
    return target;
}

void point_weak(nvh_weak *field, const void *target)
{
    pass_on(nvh_safe_set_weak(current.tx, field, target));
}

void *scratch(size_t count, size_t size)
{
    void *memory = calloc(count, size);
    REQUIRE(memory);
    return memory;
}

uint64_t operation_random(uint64_t operation)
{
    return bench_random(~operation);
}

static void operate(unsigned worker, uint64_t number)
{
    workload_operate(operation_random(worker * each + number));
}

int main(int argc, char **argv)
{
    each = bench_count(argc, argv);
    elements = bench_option("ELEMENTS", 1024);
    REQUIRE(elements >= 16 && elements <= UINT32_MAX);
    REQUIRE(nvh_open(argv[1], NVH_CREATE, &heap) == 0);
    workload_build();
    phase_run("operate", each, operate);
    workload_check(each * bench_workers());
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
