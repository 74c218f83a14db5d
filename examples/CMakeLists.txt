# Built with the tests, which run them, against the shared library as a user's program would be.

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/examples)

foreach(name bank counter graph journal kv protect stack)
    add_executable(example_${name} ${name}.c)
    set_target_properties(example_${name} PROPERTIES OUTPUT_NAME ${name})
    target_link_libraries(example_${name} PRIVATE nvheap_shared)
endforeach()

add_executable(example_atomic_transfer atomic_transfer.c)
set_target_properties(example_atomic_transfer PROPERTIES OUTPUT_NAME atomic_transfer)
