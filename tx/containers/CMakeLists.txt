# The hash map and the B+ tree: nvheap/map.h and nvheap/tree.h.

add_library(nvh_containers OBJECT branch.c calls.c container.c leaf.c lifetime.c map.c pairs.c
            scan.c sort.c tree.c)
