/* Banks on nvheap, each a named object. */
#include <nvheap.h>
#include <stdio.h>
#include <string.h>

#include "bench/c/transfers.h"

static nvh_heap *heap;
static struct account *tables[WORKERS_MAX];

void banks_create(const char *path, unsigned banks, uint64_t accounts)
{
    size_t size = accounts * sizeof(struct account);
    REQUIRE(nvh_open(path, NVH_CREATE, &heap) == 0);
    for (unsigned bank = 0; bank < banks; bank++) {
        char name[32];
        snprintf(name, sizeof name, "bank-%u", bank);
        REQUIRE(nvh_create(heap, name, size, NVH_PACKED, (void **)&tables[bank]) == 0);
        memset(tables[bank], 0, size);
        REQUIRE(nvh_persist(heap, tables[bank], size) == 0);
    }
}

void banks_close(void)
{
    REQUIRE(nvh_close(heap) == 0);
}

static int add(nvh_tx *tx, struct account *account, int64_t amount)
{
    int64_t balance;
    int err = nvh_tx_read(tx, &balance, &account->balance, sizeof balance);
    if (err)
        return err;
    balance += amount;
    return nvh_tx_write(tx, &account->balance, &balance, sizeof balance);
}

static int transfer(nvh_tx *tx, void *argument)
{
    struct account **parties = argument;
    int err = add(tx, parties[0], -1);
    return err ? err : add(tx, parties[1], 1);
}

void bank_transfer(unsigned bank, uint64_t payer, uint64_t payee)
{
    struct account *parties[] = {&tables[bank][payer], &tables[bank][payee]};
    REQUIRE(nvh_transact(heap, transfer, parties) == 0);
}

int64_t bank_balance(unsigned bank, uint64_t account)
{
    return tables[bank][account].balance;
}
