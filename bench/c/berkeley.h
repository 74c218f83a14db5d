/* Berkeley DB's transactional store, with a cache that holds all the data. Its log files are zeroed
 * ahead, so that a commit's sync allocates nothing. */
#ifndef BENCH_C_BERKELEY_H
#define BENCH_C_BERKELEY_H

#include <db.h>

#include "bench/c/bench.h"

/* In an empty directory. */
static inline DB *berkeley_create(const char *directory, DBTYPE type, DB_ENV **made)
{
    unsigned parts = DB_INIT_LOCK | DB_INIT_LOG | DB_INIT_MPOOL | DB_INIT_TXN;
    unsigned flags = DB_CREATE | (bench_workers() > 1 ? DB_THREAD : 0);
    DB_ENV *environment = NULL;
    DB *table = NULL;
    REQUIRE(db_env_create(&environment, 0) == 0);
    REQUIRE(environment->set_cachesize(environment, 0, 256U << 20, 1) == 0);
    REQUIRE(environment->log_set_config(environment, DB_LOG_ZERO, 1) == 0);
    REQUIRE(environment->set_lk_detect(environment, DB_LOCK_DEFAULT) == 0);
    REQUIRE(environment->open(environment, directory, flags | parts, 0600) == 0);
    REQUIRE(db_create(&table, environment, 0) == 0);
    REQUIRE(table->open(table, NULL, "pairs", NULL, type, flags | DB_AUTO_COMMIT, 0600) == 0);
    *made = environment;
    return table;
}

static inline void berkeley_close(DB *table, DB_ENV *environment)
{
    REQUIRE(table->close(table, DB_NOSYNC) == 0);
    REQUIRE(environment->close(environment, 0) == 0);
}

#endif
