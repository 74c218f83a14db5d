/* Banks on libpmemobj. It takes no lock, so it has no isolation. */
#include "bench/c/pool.h"
#include "bench/c/transfers.h"

static PMEMobjpool *pool;
static struct account *tables[WORKERS_MAX];

void banks_create(const char *path, unsigned banks, uint64_t accounts)
{
    size_t size = banks * accounts * sizeof(struct account);
    pool = pool_create(path, size);
    struct account *all = pmemobj_direct(pmemobj_root(pool, size));
    REQUIRE(all);
    for (unsigned bank = 0; bank < banks; bank++)
        tables[bank] = all + bank * accounts;
}

void banks_close(void)
{
    pmemobj_close(pool);
}

static void add(struct account *account, int64_t amount)
{
    REQUIRE(pmemobj_tx_add_range_direct(&account->balance, sizeof account->balance) == 0);
    account->balance += amount;
}

void bank_transfer(unsigned bank, uint64_t payer, uint64_t payee)
{
    REQUIRE(pmemobj_tx_begin(pool, NULL, TX_PARAM_NONE) == 0);
    add(&tables[bank][payer], -1);
    add(&tables[bank][payee], 1);
    pmemobj_tx_commit();
    REQUIRE(pmemobj_tx_end() == 0);
}

int64_t bank_balance(unsigned bank, uint64_t account)
{
    return tables[bank][account].balance;
}
