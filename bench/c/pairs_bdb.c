/* Berkeley DB, for pairs.c. Reads need no transaction. */
#include "bench/c/berkeley.h"
#include "bench/c/pairs.h"

static DB_ENV *environment;
static DB *table;
static DB_TXN *writer;

void store_open(const char *directory, bool hashed)
{
    table = berkeley_create(directory, hashed ? DB_HASH : DB_BTREE, &environment);
}

void store_close(void)
{
    berkeley_close(table, environment);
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
