# The benchmarks' timed programs. bench/run.py runs them.

enable_language(CXX)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bench)
pkg_check_modules(PMEMOBJ REQUIRED IMPORTED_TARGET libpmemobj)
pkg_check_modules(LMDB REQUIRED IMPORTED_TARGET lmdb)

add_library(bench_common STATIC c/bench.c c/step.c c/workers.c)
target_link_libraries(bench_common PUBLIC Threads::Threads m)

function(add_program name source)
    add_executable(bench_${name} c/${source}.c)
    set_target_properties(bench_${name} PROPERTIES OUTPUT_NAME ${name})
    target_link_libraries(bench_${name} PRIVATE ${ARGN} bench_common)
endfunction()

function(add_benchmark name)
    add_program(${name} ${name} ${ARGN})
endfunction()

function(add_store name source)
    add_library(store_${name} STATIC c/${source})
    target_link_libraries(store_${name} PUBLIC ${ARGN} bench_common)
endfunction()

# The program WORK_STORE for each of the stores.
function(add_work work)
    foreach(store ${ARGN})
        add_program(${work}_${store} ${work} store_${store})
    endforeach()
endfunction()

add_store(nvheap store_nvheap.c nvheap_shared)
add_store(pmemobj store_pmemobj.c PkgConfig::PMEMOBJ)
add_store(lmdb store_lmdb.c PkgConfig::LMDB)
add_store(glibc store_glibc.c)
add_store(boost store_boost.cpp)
# The tree's warnings are C's, and Boost compiles much faster without debugging information.
set_target_properties(store_boost PROPERTIES CXX_STANDARD 17 COMPILE_OPTIONS "-Wall;-g0")

add_work(link nvheap pmemobj lmdb)
add_work(churn nvheap pmemobj glibc boost)
add_work(loops nvheap pmemobj glibc)
add_work(space nvheap pmemobj glibc)
add_benchmark(link_floor)

# nvheap's watcher needs its media layer, and libpmemobj's stands in for calls of libpmem.
add_store(internal store_nvheap.c nvh_internal)
add_benchmark(wear_nvheap store_internal)
add_benchmark(wear_pmemobj store_pmemobj PkgConfig::PMEM ${CMAKE_DL_LIBS})
add_benchmark(wear_glibc store_glibc)
set_target_properties(bench_wear_pmemobj PROPERTIES ENABLE_EXPORTS ON)
foreach(store nvheap pmemobj glibc)
    target_sources(bench_wear_${store} PRIVATE c/wear.c)
endforeach()

add_benchmark(transact_nvheap nvheap_shared)
add_benchmark(transact_pmemobj PkgConfig::PMEMOBJ)
add_benchmark(transact_lmdb PkgConfig::LMDB)
foreach(store nvheap pmemobj lmdb)
    target_sources(bench_transact_${store} PRIVATE c/transfers.c)
endforeach()

add_benchmark(reopen_nvheap nvheap_shared)
add_benchmark(reopen_pmemobj PkgConfig::PMEMOBJ)
foreach(store nvheap pmemobj)
    target_sources(bench_reopen_${store} PRIVATE c/reopen.c)
endforeach()

add_benchmark(lookup nvheap_shared)
add_benchmark(mapping)
add_benchmark(malloc)
if(TARGET nvheap_malloc) # a sanitized build has none
    add_dependencies(bench_malloc nvheap_malloc)
endif()
add_benchmark(pointers nvheap_shared)
add_benchmark(commit)
add_benchmark(updates nvheap_shared)

add_benchmark(pairs_nvheap nvheap_shared)
add_benchmark(pairs_lmdb PkgConfig::LMDB)
add_benchmark(pairs_bdb db)
foreach(store nvheap lmdb bdb)
    target_sources(bench_pairs_${store} PRIVATE c/pairs.c)
endforeach()
add_benchmark(protect nvheap_shared)

add_benchmark(lists nvheap_shared)
add_benchmark(appends nvheap_shared)
add_benchmark(values_nvheap nvheap_shared)
add_benchmark(values_bdb db)
foreach(store nvheap bdb)
    target_sources(bench_values_${store} PRIVATE c/values.c)
endforeach()

# Each workload takes from this archive only the parts that it calls.
add_library(bench_workload STATIC c/workloads/workload.c c/workloads/set.c c/workloads/graph.c)
target_link_libraries(bench_workload PUBLIC nvheap_shared bench_common)
foreach(workload swaps btree hash red_black six_degrees ssca)
    add_program(workload_${workload} workloads/${workload} bench_workload)
endforeach()
