/* The work of transact_nvheap with libpmemobj. It takes no lock, so it has no isolation. */
#include <libpmemobj.h>

#include "bench/c/transfers.h"

static void add(struct account *account, int64_t amount)
{
    REQUIRE(pmemobj_tx_add_range_direct(&account->balance, sizeof account->balance) == 0);
    account->balance += amount;
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    PMEMobjpool *pool = pmemobj_create(argv[1], "bench", 64U << 20, 0600);
    REQUIRE(pool);
    struct account *accounts = pmemobj_direct(pmemobj_root(pool, ACCOUNTS * sizeof *accounts));
    REQUIRE(accounts);

    phase_begin("transact");
    for (uint64_t i = 0; i < count; i++) {
        REQUIRE(pmemobj_tx_begin(pool, NULL, TX_PARAM_NONE) == 0);
        add(&accounts[payer(i)], -1);
        add(&accounts[payee(i)], 1);
        pmemobj_tx_commit();
        REQUIRE(pmemobj_tx_end() == 0);
    }
    phase_end(count);
    check_transfers(accounts, count);
    pmemobj_close(pool);
    return 0;
}
