# Programs that damage heaps, and the fuzzers.

add_library(fsck_test_support STATIC files.c fuzz.c sample.c)
target_link_libraries(fsck_test_support PUBLIC nvh_fsck)
target_link_options(fsck_test_support INTERFACE
                    LINKER:--wrap=getrandom,--wrap=clock_gettime,--undefined=__wrap_getrandom)

foreach(name damage populate spoil)
    add_executable(test_${name} ${name}.c)
    set_target_properties(test_${name} PROPERTIES OUTPUT_NAME ${name})
    target_link_libraries(test_${name} PRIVATE fsck_test_support)
endforeach()
target_sources(test_spoil PRIVATE spoil_typed.c)

# The fuzzers need clang and -DNVHEAP_SANITIZE=fuzzer-no-link,address,undefined. Any other build
# only compiles them, for the warnings and the linters.
if(NVHEAP_SANITIZE MATCHES "fuzzer")
    add_custom_target(fuzzers)
    foreach(name open log fsck ioctl)
        add_executable(fuzz_${name} fuzz_${name}.c)
        target_link_libraries(fuzz_${name} PRIVATE fsck_test_support)
        target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
        add_dependencies(fuzzers fuzz_${name})
    endforeach()
    target_sources(fuzz_ioctl PRIVATE ${PROJECT_SOURCE_DIR}/fs/ioctl_decode.c)
else()
    add_library(fuzzers OBJECT fuzz_open.c fuzz_log.c fuzz_fsck.c fuzz_ioctl.c)
endif()
