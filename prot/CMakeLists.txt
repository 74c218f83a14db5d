# Batched write protection of a process's view of the heap.

add_library(nvh_prot OBJECT fault.c pages.c protect.c worker.c)
