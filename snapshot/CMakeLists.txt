# Copying a heap in use to a directory or a stream, and a stream to a directory. Only the tools
# link it.
add_library(nvh_snapshot STATIC copy.c export.c import.c io.c pace.c replica.c source.c staging.c)
target_link_libraries(nvh_snapshot PUBLIC nvh_internal)
