/* Loads PAIRS_LOADED pairs in random order, inserts COUNT more with a durable commit each, looks
 * keys up at random, and scans. PAIRS_HASHED asks for a hash table. */
#include "bench/c/pairs.h"

#include <stdlib.h>
#include <string.h>

#define LOAD_BATCH 1000
#define READ_BATCH 100

static uint64_t stored, batch, dice, scanned;

/* One to one, so that no key comes twice. */
static uint64_t scramble(uint64_t number)
{
    number *= UINT64_C(0x9e3779b97f4a7c15);
    return number ^ number >> 29;
}

static void make_key(char *key, uint64_t number)
{
    number = scramble(number);
    for (unsigned i = 0; i < KEY_SIZE; i++)
        key[i] = "0123456789abcdef"[number >> 4 * i & 15];
}

static void put_batch(void)
{
    for (uint64_t i = 0; i < batch; i++, stored++) {
        char key[KEY_SIZE];
        uint64_t payload[PAYLOAD_SIZE / 8];
        make_key(key, stored);
        payload_fill(payload, stored);
        store_put(key, payload);
    }
}

static void insert(unsigned worker, uint64_t number)
{
    (void)worker, (void)number;
    store_write(put_batch);
}

static void get_batch(void)
{
    for (uint64_t i = 0; i < batch; i++) {
        char key[KEY_SIZE];
        uint64_t payload[PAYLOAD_SIZE / 8], number = (scramble(++dice) >> 32) * stored >> 32;
        make_key(key, number);
        store_get(key, payload);
        payload_check(payload, number);
    }
}

static void add_up(const void *payload)
{
    uint64_t number;
    memcpy(&number, payload, sizeof number);
    scanned += number + 1;
}

static void time_lookups(const char *phase, uint64_t each, uint64_t count)
{
    batch = each;
    phase_begin(phase);
    for (uint64_t done = 0; done < count; done += each)
        store_read(get_batch);
    phase_end(count);
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    uint64_t loaded = bench_option("PAIRS_LOADED", LOAD_BATCH);
    REQUIRE(loaded > 0 && loaded % LOAD_BATCH == 0);
    store_open(argv[1], getenv("PAIRS_HASHED") != NULL);
    for (batch = LOAD_BATCH; stored < loaded;)
        store_write(put_batch);

    batch = 1;
    phase_run("insert", count, insert);

    /* An untimed scan, so that no lookup pays for mapping a page. */
    store_scan(add_up);
    scanned = 0;
    time_lookups("lookup", 1, loaded);
    time_lookups("lookups", READ_BATCH, loaded);

    phase_begin("scan");
    store_scan(add_up);
    phase_end(stored);
    REQUIRE(scanned == stored * (stored + 1) / 2);
    store_close();
    return 0;
}
