/* LMDB with its default durability, for pairs.c. It has only a tree. One read transaction is reset
 * and renewed, as its manual advises. */
#include <lmdb.h>
#include <string.h>

#include "bench/c/pairs.h"

static MDB_env *environment;
static MDB_txn *reader, *writer;
static MDB_dbi table;

static void open_table(void)
{
    REQUIRE(mdb_dbi_open(writer, NULL, 0, &table) == 0);
}

void store_open(const char *directory, bool hashed)
{
    REQUIRE(!hashed && mdb_env_create(&environment) == 0);
    REQUIRE(mdb_env_set_mapsize(environment, (size_t)4 << 30) == 0);
    REQUIRE(mdb_env_open(environment, directory, 0, 0600) == 0);
    store_write(open_table);
    REQUIRE(mdb_txn_begin(environment, NULL, MDB_RDONLY, &reader) == 0);
    mdb_txn_reset(reader);
}

void store_close(void)
{
    mdb_txn_abort(reader);
    mdb_env_close(environment);
}

void store_write(void (*work)(void))
{
    REQUIRE(mdb_txn_begin(environment, NULL, 0, &writer) == 0);
    work();
    REQUIRE(mdb_txn_commit(writer) == 0);
}

void store_read(void (*work)(void))
{
    REQUIRE(mdb_txn_renew(reader) == 0);
    work();
    mdb_txn_reset(reader);
}

void store_put(char *key, void *payload)
{
    REQUIRE(mdb_put(writer, table, &(MDB_val){KEY_SIZE, key}, &(MDB_val){PAYLOAD_SIZE, payload},
                    0) == 0);
}

void store_get(char *key, void *payload)
{
    MDB_val value;
    REQUIRE(mdb_get(reader, table, &(MDB_val){KEY_SIZE, key}, &value) == 0);
    memcpy(payload, value.mv_data, PAYLOAD_SIZE);
}

void store_scan(void (*visit)(const void *payload))
{
    MDB_cursor *cursor = NULL;
    MDB_val key, value;
    REQUIRE(mdb_txn_renew(reader) == 0 && mdb_cursor_open(reader, table, &cursor) == 0);
    while (mdb_cursor_get(cursor, &key, &value, MDB_NEXT) == 0)
        visit(value.mv_data);
    mdb_cursor_close(cursor);
    mdb_txn_reset(reader);
}
