# The benchmarks' timed programs. bench/run.py runs them.

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bench)
pkg_check_modules(PMEMOBJ REQUIRED IMPORTED_TARGET libpmemobj)
pkg_check_modules(LMDB REQUIRED IMPORTED_TARGET lmdb)

function(add_benchmark name)
    add_executable(bench_${name} c/${name}.c c/bench.c)
    set_target_properties(bench_${name} PROPERTIES OUTPUT_NAME ${name})
    target_link_libraries(bench_${name} PRIVATE ${ARGN})
endfunction()

add_benchmark(link_nvheap nvheap_shared)
add_benchmark(link_pmemobj PkgConfig::PMEMOBJ)
add_benchmark(link_lmdb PkgConfig::LMDB)
add_benchmark(link_floor)
add_benchmark(lookup nvheap_shared)
add_benchmark(mapping)
add_benchmark(commit)
add_benchmark(updates nvheap_shared)

add_benchmark(pairs_nvheap nvheap_shared)
add_benchmark(pairs_lmdb PkgConfig::LMDB)
add_benchmark(pairs_bdb db)
foreach(store nvheap lmdb bdb)
    target_sources(bench_pairs_${store} PRIVATE c/pairs.c)
endforeach()
add_benchmark(protect nvheap_shared)
