/* Berkeley DB's transactional store, for pairs.c, with a cache that holds all the data. Its log
 * files are zeroed ahead, so that a commit's sync allocates nothing. Reads need no transaction. */
#include <db.h>

#include "bench/c/pairs.h"

static DB_ENV *environment;
static DB *table;
static DB_TXN *writer;

void store_open(const char *directory, bool hashed)
{
    unsigned parts = DB_INIT_LOCK | DB_INIT_LOG | DB_INIT_MPOOL | DB_INIT_TXN;
    REQUIRE(db_env_create(&environment, 0) == 0);
    REQUIRE(environment->set_cachesize(environment, 0, 256U << 20, 1) == 0);
    REQUIRE(environment->log_set_config(environment, DB_LOG_ZERO, 1) == 0);
    REQUIRE(environment->open(environment, directory, DB_CREATE | parts, 0600) == 0);
    REQUIRE(db_create(&table, environment, 0) == 0);
    REQUIRE(table->open(table, NULL, "pairs", NULL, hashed ? DB_HASH : DB_BTREE,
                        DB_CREATE | DB_AUTO_COMMIT, 0600) == 0);
}

void store_close(void)
{
    REQUIRE(table->close(table, DB_NOSYNC) == 0);
    REQUIRE(environment->close(environment, 0) == 0);
}

void store_write(void (*work)(void))
{
    REQUIRE(environment->txn_begin(environment, NULL, &writer, 0) == 0);
    work();
    REQUIRE(writer->commit(writer, 0) == 0);
}

void store_read(void (*work)(void))
{
    work();
}

void store_put(char *key, void *payload)
{
    REQUIRE(table->put(table, writer, &(DBT){.data = key, .size = KEY_SIZE},
                       &(DBT){.data = payload, .size = PAYLOAD_SIZE}, 0) == 0);
}

void store_get(char *key, void *payload)
{
    DBT value = {.data = payload, .ulen = PAYLOAD_SIZE, .flags = DB_DBT_USERMEM};
    REQUIRE(table->get(table, NULL, &(DBT){.data = key, .size = KEY_SIZE}, &value, 0) == 0);
}

void store_scan(void (*visit)(const void *payload))
{
    DBC *cursor = NULL;
    DBT key = {0}, value = {0};
    REQUIRE(table->cursor(table, NULL, &cursor, 0) == 0);
    while (cursor->get(cursor, &key, &value, DB_NEXT) == 0)
        visit(value.data);
    REQUIRE(cursor->close(cursor) == 0);
}
