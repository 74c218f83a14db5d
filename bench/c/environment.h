/* An LMDB environment with its default, durable commits, and one table with integer keys. */
#ifndef BENCH_C_ENVIRONMENT_H
#define BENCH_C_ENVIRONMENT_H

#include <lmdb.h>

#include "bench/c/bench.h"

static inline MDB_env *environment_create(const char *path, uint64_t bytes, MDB_dbi *table)
{
    MDB_env *environment = NULL;
    MDB_txn *transaction = NULL;
    REQUIRE(mdb_env_create(&environment) == 0);
    REQUIRE(mdb_env_set_mapsize(environment, (64U << 20) + bytes) == 0);
    REQUIRE(mdb_env_open(environment, path, MDB_NOSUBDIR, 0600) == 0);
    REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
    REQUIRE(mdb_dbi_open(transaction, NULL, MDB_INTEGERKEY, table) == 0);
    REQUIRE(mdb_txn_commit(transaction) == 0);
    return environment;
}

#endif
