# Cache line counters: nvheap/counters.h.

add_library(nvh_clc OBJECT counters.c groups.c writer.c)
