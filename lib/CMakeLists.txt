# The public API: nvheap.h and nvm_malloc.h.

add_library(nvh_lib OBJECT blocks.c extension.c handle.c nvm_malloc.c objects.c)
