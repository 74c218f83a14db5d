# Safe pointers.

add_library(nvh_safe OBJECT destroy.c format.c holds.c pointers.c roots.c state.c typed.c types.c)
