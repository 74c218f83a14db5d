/* A store on LMDB: a put or a delete, and its commit. A link is a key. */
#include "bench/c/environment.h"
#include "bench/c/store.h"

static MDB_env *environment;
static MDB_dbi table;
static unsigned in_order;

void store_create(const char *path, uint64_t links, uint64_t bytes, size_t size)
{
    (void)size;
    environment = environment_create(path, links * 64 + bytes * 4, &table);
    in_order = bench_workers() == 1 ? MDB_APPEND : 0;
}

void store_close(void)
{
    mdb_env_close(environment);
}

void store_allocate(uint64_t link, size_t size, size_t stamped, uint64_t stamp)
{
    MDB_txn *transaction = NULL;
    MDB_val key = {sizeof link, &link}, value = {size, NULL};
    REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
    REQUIRE(mdb_put(transaction, table, &key, &value, in_order | MDB_RESERVE) == 0);
    stamp_fill(value.mv_data, stamped, stamp);
    REQUIRE(mdb_txn_commit(transaction) == 0);
}

void store_free(uint64_t link)
{
    MDB_txn *transaction = NULL;
    REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
    REQUIRE(mdb_del(transaction, table, &(MDB_val){sizeof link, &link}, NULL) == 0);
    REQUIRE(mdb_txn_commit(transaction) == 0);
}

/* The pointer is good until the next commit. */
void *store_block(uint64_t link)
{
    MDB_txn *transaction = NULL;
    MDB_val value = {0};
    REQUIRE(mdb_txn_begin(environment, NULL, MDB_RDONLY, &transaction) == 0);
    int err = mdb_get(transaction, table, &(MDB_val){sizeof link, &link}, &value);
    REQUIRE(err == 0 || err == MDB_NOTFOUND);
    mdb_txn_abort(transaction);
    return err ? NULL : value.mv_data;
}
