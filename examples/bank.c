/* A bank of ten accounts. Each run moves an amount and prints the balances. Any number may run at
 * once, and be killed at any time: the money neither grows nor shrinks.
 *
 *     cc bank.c $(pkg-config --cflags --libs nvheap) -o bank && ./bank data.heap 0 1 25 */
#include <errno.h>
#include <nvheap.h>
#include <stdio.h>
#include <stdlib.h>

enum { ACCOUNTS = 10, OPENING_BALANCE = 100, INSUFFICIENT_FUNDS = 1 };

struct transfer {
    unsigned long from, to, amount;
    unsigned long balances[ACCOUNTS]; /* afterwards */
};

static int move_money(nvh_tx *tx, void *argument)
{
    struct transfer *transfer = argument;
    unsigned long *balances = transfer->balances;
    void *bank;
    int err = nvh_tx_lookup(tx, "bank", &bank, NULL);
    if (!err)
        err = nvh_tx_read(tx, balances, bank, sizeof transfer->balances);
    if (err == -ENOENT) {
        err = nvh_tx_create(tx, "bank", sizeof transfer->balances, 0, &bank);
        for (int i = 0; i < ACCOUNTS; i++)
            balances[i] = OPENING_BALANCE;
    }
    if (err)
        return err;

    if (balances[transfer->from] < transfer->amount)
        return INSUFFICIENT_FUNDS;
    balances[transfer->from] -= transfer->amount;
    balances[transfer->to] += transfer->amount;
    return nvh_tx_write(tx, bank, balances, sizeof transfer->balances);
}

int main(int argc, char **argv)
{
    struct transfer transfer = {.from = ACCOUNTS};
    if (argc == 5) {
        transfer.from = strtoul(argv[2], NULL, 10);
        transfer.to = strtoul(argv[3], NULL, 10);
        transfer.amount = strtoul(argv[4], NULL, 10);
    }
    if (transfer.from >= ACCOUNTS || transfer.to >= ACCOUNTS) {
        fprintf(stderr, "usage: bank HEAP FROM TO AMOUNT, with accounts from 0 to 9\n");
        return 2;
    }

    nvh_heap *heap;
    int result = nvh_open(argv[1], NVH_CREATE, &heap);
    if (!result)
        result = nvh_transact(heap, move_money, &transfer);
    if (result)
        fprintf(stderr, "bank: %s\n",
                result == INSUFFICIENT_FUNDS ? "insufficient funds" : nvh_errmsg());
    for (int i = 0; !result && i < ACCOUNTS; i++)
        printf("%lu%c", transfer.balances[i], i == ACCOUNTS - 1 ? '\n' : ' ');
    return nvh_close(heap) || result;
}
