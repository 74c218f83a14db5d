# The public API: nvheap.h and nvm_malloc.h.

add_library(nvh_lib OBJECT attributes.c blocks.c describe.c extension.c handle.c nvm_malloc.c
    objects.c thread.c)
