# For the tests and the linter: the package as it is imported, in python/ of the build directory.
# Users get it from setup.py.

set(Python3_EXECUTABLE /usr/bin/python3 CACHE FILEPATH "The Python that runs the tests")
find_package(Python3 3.9 REQUIRED COMPONENTS Interpreter Development.Module)

set(package ${CMAKE_CURRENT_BINARY_DIR}/nvheap)
file(GLOB sources CONFIGURE_DEPENDS native/*.c)
Python3_add_library(nvheap_python MODULE ${sources})
target_link_libraries(nvheap_python PRIVATE nvheap_static)
set_target_properties(nvheap_python PROPERTIES OUTPUT_NAME _native
                      LIBRARY_OUTPUT_DIRECTORY ${package})
if(NVHEAP_SANITIZE)
    # The interpreter can load it only with the sanitizer's runtime in LD_PRELOAD.
    set_target_properties(nvheap_python PROPERTIES EXCLUDE_FROM_ALL ON)
endif()

file(MAKE_DIRECTORY ${package})
file(GLOB modules CONFIGURE_DEPENDS nvheap/*.py)
foreach(module ${modules})
    get_filename_component(name ${module} NAME)
    file(CREATE_LINK ${module} ${package}/${name} SYMBOLIC)
endforeach()
