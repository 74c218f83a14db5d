# The nvheap command, and what it shares with nvheap-fsck.

add_library(nvh_cli_support STATIC json.c size.c terminal.c)
