# The nvheap command, and what it shares with nvheap-fsck.

set(support json.c size.c terminal.c)
add_library(nvh_cli_support STATIC ${support})

file(GLOB sources CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *.c)
list(REMOVE_ITEM sources ${support} main.c)
add_library(nvh_cli STATIC ${sources})
target_link_libraries(nvh_cli PUBLIC nvh_fs nvh_snapshot nvh_cli_support nvh_internal)

add_executable(nvheap main.c)
target_link_libraries(nvheap PRIVATE nvh_cli)
