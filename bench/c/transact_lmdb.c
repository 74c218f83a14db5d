/* Banks on LMDB, with a key for each account and its balance alone as the value. */
#include <string.h>

#include "bench/c/environment.h"
#include "bench/c/transfers.h"

static MDB_env *environment;
static MDB_dbi table;
static uint64_t bank_size;

static void put(MDB_txn *transaction, uint64_t key, int64_t balance, unsigned flags)
{
    REQUIRE(mdb_put(transaction, table, &(MDB_val){sizeof key, &key},
                    &(MDB_val){sizeof balance, &balance}, flags) == 0);
}

static int64_t get(MDB_txn *transaction, uint64_t key)
{
    MDB_val value;
    int64_t balance;
    REQUIRE(mdb_get(transaction, table, &(MDB_val){sizeof key, &key}, &value) == 0);
    memcpy(&balance, value.mv_data, sizeof balance);
    return balance;
}

void banks_create(const char *path, unsigned banks, uint64_t accounts)
{
    MDB_txn *transaction = NULL;
    bank_size = accounts;
    environment = environment_create(path, banks * accounts * 64, &table);
    REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
    for (uint64_t key = 0; key < banks * accounts; key++)
        put(transaction, key, 0, MDB_APPEND);
    REQUIRE(mdb_txn_commit(transaction) == 0);
}

void banks_close(void)
{
    mdb_env_close(environment);
}

void bank_transfer(unsigned bank, uint64_t payer, uint64_t payee)
{
    MDB_txn *transaction = NULL;
    uint64_t first = bank * bank_size;
    REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
    put(transaction, first + payer, get(transaction, first + payer) - 1, 0);
    put(transaction, first + payee, get(transaction, first + payee) + 1, 0);
    REQUIRE(mdb_txn_commit(transaction) == 0);
}

int64_t bank_balance(unsigned bank, uint64_t account)
{
    MDB_txn *transaction = NULL;
    REQUIRE(mdb_txn_begin(environment, NULL, MDB_RDONLY, &transaction) == 0);
    int64_t balance = get(transaction, bank * bank_size + account);
    mdb_txn_abort(transaction);
    return balance;
}
