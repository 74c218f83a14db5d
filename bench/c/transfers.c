/* Each worker makes COUNT durable transfers among its ACCOUNTS accounts. */
#include "bench/c/transfers.h"

#include <stdlib.h>

static uint64_t accounts;

static uint64_t payer(uint64_t number)
{
    return (bench_random(number) >> 32) * accounts >> 32;
}

static uint64_t payee(uint64_t number)
{
    uint64_t other = (bench_random(number) & UINT32_MAX) * (accounts - 1) >> 32;
    return other + (other >= payer(number));
}

static void transfer(unsigned worker, uint64_t number)
{
    bank_transfer(worker, payer(number), payee(number));
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    unsigned banks = bench_workers();
    accounts = bench_option("ACCOUNTS", 16384);
    REQUIRE(accounts >= 2);
    banks_create(bench_copies(argv[1]), banks, accounts);
    phase_run("transact", count, transfer);

    int64_t *expected = calloc(accounts, sizeof *expected);
    REQUIRE(expected);
    for (uint64_t number = 0; number < count; number++) {
        expected[payer(number)]--;
        expected[payee(number)]++;
    }
    for (unsigned bank = 0; bank < banks; bank++)
        for (uint64_t account = 0; account < accounts; account++)
            REQUIRE(bank_balance(bank, account) == expected[account]);
    free(expected);
    banks_close();
    return 0;
}
