# Each tests/c/NAME.c becomes the program tests/NAME of the build directory, which pytest runs.
# tests/c/NAME.cmake, if there is one, adds to its target, test_NAME.

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests)

file(GLOB programs CONFIGURE_DEPENDS c/*.c)
file(GLOB additions CONFIGURE_DEPENDS c/*.cmake)
foreach(source ${programs})
    get_filename_component(name ${source} NAME_WE)
    add_executable(test_${name} ${source})
    set_target_properties(test_${name} PROPERTIES OUTPUT_NAME ${name})
    target_link_libraries(test_${name} PRIVATE nvh_internal)
endforeach()
foreach(addition ${additions})
    include(${addition})
endforeach()

# Rigs of more than one file have a directory each.
file(GLOB rigs CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(rig ${rigs})
    get_filename_component(directory ${rig} DIRECTORY)
    get_filename_component(name ${directory} NAME)
    add_subdirectory(${directory} ${name}.build)
endforeach()
