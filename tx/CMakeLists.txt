# Transactions. Safe pointers, containers and Mnemosyne's primitives have a directory each.

add_library(nvh_tx OBJECT blocks.c board.c calls.c commit.c names.c pending.c read.c transact.c
    writes.c)
