# nvheap: the library, the tools, and on request the tests and benchmarks.
cmake_minimum_required(VERSION 3.18)
project(nvheap VERSION 0.1.0 LANGUAGES C
        DESCRIPTION "A persistent heap that is also a file system")

option(NVHEAP_TESTS "Build the test programs" OFF)
option(NVHEAP_BENCH "Build the benchmarks, which need libpmemobj and LMDB" OFF)
option(NVHEAP_WERROR "Treat compiler warnings as errors" ${NVHEAP_TESTS})
set(NVHEAP_SANITIZE "" CACHE STRING "Value for -fsanitize=, such as address,undefined or thread")

include(GNUInstallDirs)
include(cmake/compiler.cmake)

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(PMEM REQUIRED IMPORTED_TARGET libpmem)
pkg_check_modules(FUSE3 REQUIRED IMPORTED_TARGET fuse3>=3.14)
pkg_check_modules(XXHASH REQUIRED libxxhash>=0.8)

# xxHash is compiled in from its header, so nothing links it.
add_compile_definitions(_GNU_SOURCE XXH_INLINE_ALL= NVHEAP_VERSION="${PROJECT_VERSION}")
include_directories(${PROJECT_SOURCE_DIR} ${PROJECT_SOURCE_DIR}/include)
include_directories(SYSTEM ${XXHASH_INCLUDE_DIRS} ${PMEM_INCLUDE_DIRS})

# The build directory is laid out like an installation.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

add_subdirectory(heap)
add_subdirectory(objtable)
add_subdirectory(lib)
include(cmake/libraries.cmake)
add_subdirectory(malloc)
add_subdirectory(fs)
add_subdirectory(snapshot)
add_subdirectory(cli)
add_subdirectory(cli/fsck)
add_subdirectory(man)
include(cmake/install.cmake)

if(NVHEAP_TESTS)
    add_subdirectory(examples)
    add_subdirectory(python)
    add_subdirectory(tests)
endif()
if(NVHEAP_BENCH)
    add_subdirectory(bench)
endif()
