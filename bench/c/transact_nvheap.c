/* Small durable transactions. */
#include <nvheap.h>

#include "bench/c/transfers.h"

static struct account *accounts;

static int add(nvh_tx *tx, struct account *account, int64_t amount)
{
    int64_t balance;
    int err = nvh_tx_read(tx, &balance, &account->balance, sizeof balance);
    if (err)
        return err;
    balance += amount;
    return nvh_tx_write(tx, &account->balance, &balance, sizeof balance);
}

static int transfer(nvh_tx *tx, void *number)
{
    int err = add(tx, &accounts[payer(*(uint64_t *)number)], -1);
    return err ? err : add(tx, &accounts[payee(*(uint64_t *)number)], 1);
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    nvh_heap *heap;
    REQUIRE(nvh_open(argv[1], NVH_CREATE, &heap) == 0);
    REQUIRE(nvh_create(heap, "accounts", ACCOUNTS * sizeof *accounts, NVH_PACKED,
                       (void **)&accounts) == 0);

    phase_begin("transact");
    for (uint64_t i = 0; i < count; i++)
        REQUIRE(nvh_transact(heap, transfer, &i) == 0);
    phase_end(count);
    check_transfers(accounts, count);
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
