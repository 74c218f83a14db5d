# Programs that damage heaps, for nvheap-fsck's tests, and the fuzzers.

add_library(fsck_test_support STATIC files.c sample.c)
target_link_libraries(fsck_test_support PUBLIC nvh_fsck)

foreach(name damage populate spoil)
    add_executable(test_${name} ${name}.c)
    set_target_properties(test_${name} PROPERTIES OUTPUT_NAME ${name})
    target_link_libraries(test_${name} PRIVATE fsck_test_support)
endforeach()
