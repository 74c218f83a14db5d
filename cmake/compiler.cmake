# Language, optimisation, warnings and sanitizers, for every target.

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
    set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "The kind of build" FORCE)
endif()

set(CMAKE_C_STANDARD 11)
set(CMAKE_C_STANDARD_REQUIRED ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

add_compile_options(
    -Wall -Wextra -Wshadow -Wformat=2 -Wundef -Wvla -Wpointer-arith -Wwrite-strings
    -Wstrict-prototypes -Wmissing-prototypes -Wold-style-definition -Wimplicit-fallthrough
    -fstack-protector-strong)
add_link_options(LINKER:-z,relro,-z,now)
if(NVHEAP_WERROR)
    add_compile_options(-Werror)
endif()

if(NVHEAP_SANITIZE)
    # Sanitized builds keep their assertions, and need only line numbers for their reports.
    add_compile_options(-fsanitize=${NVHEAP_SANITIZE} -fno-sanitize-recover=all
                        -fno-omit-frame-pointer -O1 -g1 -UNDEBUG)
    add_link_options(-fsanitize=${NVHEAP_SANITIZE})
    if(NVHEAP_SANITIZE MATCHES "fuzzer")
        add_compile_options(-fno-sanitize-coverage=trace-cmp) # slow, and no use against checksums
    endif()
    if(CMAKE_C_COMPILER_ID STREQUAL "GNU" AND NVHEAP_SANITIZE MATCHES "thread")
        add_compile_options(-Wno-tsan) # it warns of every fence
    endif()
endif()
