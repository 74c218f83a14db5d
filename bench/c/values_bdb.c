/* Berkeley DB's hash table, for values.c. Each change commits by itself, and one that loses a
 * deadlock is made again. */
#include "bench/c/berkeley.h"
#include "bench/c/values.h"

#define KEY(key) (&(DBT){.data = &(key), .size = sizeof(key)})

static DB_ENV *environment;
static DB *table;

void table_create(const char *directory)
{
    table = berkeley_create(directory, DB_HASH, &environment);
}

void table_close(void)
{
    berkeley_close(table, environment);
}

void table_put(uint64_t key, void *value, size_t size)
{
    int err;
    do
        err = table->put(table, NULL, KEY(key), &(DBT){.data = value, .size = size}, 0);
    while (err == DB_LOCK_DEADLOCK);
    REQUIRE(err == 0);
}

void table_delete(uint64_t key)
{
    int err;
    do
        err = table->del(table, NULL, KEY(key), 0);
    while (err == DB_LOCK_DEADLOCK);
    REQUIRE(err == 0);
}

bool table_get(uint64_t key, void *value, size_t size)
{
    DBT found = {.data = value, .ulen = size, .flags = DB_DBT_USERMEM};
    int err = table->get(table, NULL, KEY(key), &found, 0);
    REQUIRE(err == 0 || err == DB_NOTFOUND);
    return err == 0;
}
