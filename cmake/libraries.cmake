# Three libraries from the same objects: libnvheap.so and libnvheap.a, which expose only the public
# API, and nvh_internal, through which the tools and white-box tests reach everything.

set(library_modules nvh_heap nvh_objtable nvh_lib)
foreach(module prot clc tx tx/safe tx/containers tx/primitives)
    add_subdirectory(${module})
    get_filename_component(name ${module} NAME)
    list(APPEND library_modules nvh_${name})
endforeach()
list(TRANSFORM library_modules REPLACE ".+" "$<TARGET_OBJECTS:\\0>" OUTPUT_VARIABLE library_objects)
set(library_needs PkgConfig::PMEM Threads::Threads)

add_library(nvh_internal STATIC ${library_objects})
target_link_libraries(nvh_internal PUBLIC ${library_needs})

# Never unloaded, since its fork handlers and thread destructors outlive a dlclose.
set(exports ${PROJECT_SOURCE_DIR}/cmake/exports.map)
add_library(nvheap_shared SHARED ${library_objects})
target_link_libraries(nvheap_shared PRIVATE ${library_needs})
target_link_options(nvheap_shared PRIVATE LINKER:--version-script=${exports} LINKER:-z,nodelete)
set_target_properties(nvheap_shared PROPERTIES OUTPUT_NAME nvheap LINK_DEPENDS ${exports}
                      VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR})

# Hidden symbols still clash in a static link. So the archive holds one merged object, in which all
# but the public names are local.
set(merged ${PROJECT_BINARY_DIR}/nvheap.o)
add_custom_command(
    OUTPUT ${merged}
    COMMAND ${CMAKE_LINKER} -r -o ${merged} ${library_objects}
    COMMAND ${CMAKE_OBJCOPY} --localize-hidden ${merged}
    DEPENDS ${library_modules} ${library_objects}
    COMMAND_EXPAND_LISTS VERBATIM)
add_library(nvheap_static STATIC ${merged})
target_link_libraries(nvheap_static PUBLIC "$<BUILD_INTERFACE:${library_needs}>"
                      "$<INSTALL_INTERFACE:pmem;-pthread>")
set_target_properties(nvheap_static PROPERTIES OUTPUT_NAME nvheap LINKER_LANGUAGE C
                      ARCHIVE_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

# Other projects know them as nvheap::nvheap and nvheap::static.
set_target_properties(nvheap_shared PROPERTIES EXPORT_NAME nvheap)
set_target_properties(nvheap_static PROPERTIES EXPORT_NAME static)
