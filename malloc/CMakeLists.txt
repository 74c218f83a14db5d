# libnvheap-malloc.so, for LD_PRELOAD. The sanitizers that replace malloc themselves leave it out.
if(NVHEAP_SANITIZE MATCHES "address|thread|memory|leak")
    return()
endif()

# Thread-local storage of any other model may call malloc. So the files of heap/ that have some are
# compiled again, and the linker takes only the rest from the archive.
set(with_thread_storage)
get_target_property(heap_sources nvh_heap SOURCES)
foreach(source ${heap_sources})
    file(STRINGS ../heap/${source} found REGEX "_Thread_local" LIMIT_COUNT 1)
    if(found)
        list(APPEND with_thread_storage ../heap/${source})
    endif()
endforeach()
add_library(nvh_malloc_heap OBJECT ${with_thread_storage})
target_compile_options(nvh_malloc_heap PUBLIC -ftls-model=initial-exec)
set_target_properties(nvh_malloc_heap PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
add_library(nvh_heap_archive STATIC $<TARGET_OBJECTS:nvh_heap>)

add_library(nvheap_malloc MODULE blocks.c directory.c fork.c malloc.c no_pmem.c pieces.c report.c)
target_link_libraries(nvheap_malloc PRIVATE nvh_malloc_heap nvh_heap_archive)

# The compiler must not turn our code into calls of what it defines.
target_compile_options(nvheap_malloc PRIVATE -fno-builtin-malloc -fno-builtin-calloc)

# It starts before every other library, so that its fork handlers are the innermost.
target_link_options(nvheap_malloc PRIVATE LINKER:-z,initfirst,-z,nodelete,-z,defs,--exclude-libs,ALL)
set_target_properties(nvheap_malloc PROPERTIES OUTPUT_NAME nvheap-malloc)
install(TARGETS nvheap_malloc LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR} COMPONENT malloc)
