/* The small transaction: one unit goes from one account to another, each in a line of its own.
 * Each worker has a bank of its own. Each transact_NAME file keeps the banks in one contender. */
#ifndef BENCH_C_TRANSFERS_H
#define BENCH_C_TRANSFERS_H

#include "bench/c/bench.h"

struct account {
    int64_t balance;
    char rest_of_line[56];
};

/* Every balance starts at 0, and has been written once. */
void banks_create(const char *path, unsigned banks, uint64_t accounts);
void banks_close(void);

void bank_transfer(unsigned bank, uint64_t payer, uint64_t payee);
int64_t bank_balance(unsigned bank, uint64_t account);

#endif
