/* Mnemosyne's hash table. Each worker inserts COUNT values of SIZE bytes, and then makes twice as
 * many updates, which insert a new value and delete the oldest by turns. */
#include "bench/c/values.h"

#include "bench/c/store.h"

#define VALUE_MAX 4096

static uint64_t count, size;

static uint64_t key_of(unsigned worker, uint64_t number)
{
    return bench_random(number * WORKERS_MAX + worker);
}

static void insert(unsigned worker, uint64_t number)
{
    uint64_t value[VALUE_MAX / 8];
    stamp_fill(value, size, key_of(worker, number));
    table_put(key_of(worker, number), value, size);
}

static void update(unsigned worker, uint64_t number)
{
    if (number % 2)
        table_delete(key_of(worker, number / 2));
    else
        insert(worker, count + number / 2);
}

int main(int argc, char **argv)
{
    count = bench_count(argc, argv);
    size = bench_option("SIZE", PAYLOAD_SIZE);
    REQUIRE(size % 8 == 0 && size <= VALUE_MAX);
    table_create(argv[1]);
    phase_run("insert", count, insert);
    phase_run("update", 2 * count, update);
    for (unsigned worker = 0; worker < bench_workers(); worker++) {
        for (uint64_t number = 0; number < count; number++) {
            uint64_t value[VALUE_MAX / 8], kept = key_of(worker, count + number);
            REQUIRE(!table_get(key_of(worker, number), value, size));
            REQUIRE(table_get(kept, value, size));
            stamp_check(value, size, kept);
        }
    }
    table_close();
    return 0;
}
