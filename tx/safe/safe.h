/* Safe pointers as the public calls of transactions need them. Programs use nvheap/safe.h. */
#ifndef TX_SAFE_SAFE_H
#define TX_SAFE_SAFE_H

#include "tx/tx.h"

/* 0 if nvh_tx_write may write this range of a block of KIND_TYPED. */
int typed_check_write(nvh_tx *tx, const struct block *block, uint64_t offset, size_t length);

#endif
