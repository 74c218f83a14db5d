/* The work of link_nvheap with LMDB: a put or a delete, and its commit. */
#include <lmdb.h>

#include "bench/c/bench.h"

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv), number = 0;
    MDB_env *environment = NULL;
    MDB_txn *transaction = NULL;
    MDB_dbi table = 0;
    MDB_val key = {sizeof(number), &number}, value;
    REQUIRE(mdb_env_create(&environment) == 0);
    REQUIRE(mdb_env_set_mapsize(environment, (64U << 20) + count * 256) == 0);
    REQUIRE(mdb_env_open(environment, argv[1], MDB_NOSUBDIR, 0600) == 0);
    REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
    REQUIRE(mdb_dbi_open(transaction, NULL, MDB_INTEGERKEY, &table) == 0);
    REQUIRE(mdb_txn_commit(transaction) == 0);

    phase_begin("allocate");
    for (number = 0; number < count; number++) {
        uint64_t payload[PAYLOAD_SIZE / 8];
        payload_fill(payload, number);
        value = (MDB_val){PAYLOAD_SIZE, payload};
        REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
        REQUIRE(mdb_put(transaction, table, &key, &value, MDB_APPEND) == 0);
        REQUIRE(mdb_txn_commit(transaction) == 0);
    }
    phase_end(count);

    REQUIRE(mdb_txn_begin(environment, NULL, MDB_RDONLY, &transaction) == 0);
    for (number = 0; number < count; number++) {
        REQUIRE(mdb_get(transaction, table, &key, &value) == 0);
        payload_check(value.mv_data, number);
    }
    mdb_txn_abort(transaction);

    phase_begin("free");
    for (number = 0; number < count; number++) {
        REQUIRE(mdb_txn_begin(environment, NULL, 0, &transaction) == 0);
        REQUIRE(mdb_del(transaction, table, &key, NULL) == 0);
        REQUIRE(mdb_txn_commit(transaction) == 0);
    }
    phase_end(count);
    mdb_env_close(environment);
    return 0;
}
