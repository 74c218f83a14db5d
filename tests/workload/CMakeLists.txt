# The workload of the kill, power-cut and failing-call rigs; the last one's for the higher modules;
# and an nvheap whose calls can fail.

add_library(faults OBJECT faults.c)
file(STRINGS faults.c wrappers REGEX "^WRAP\\(")
foreach(wrapper ${wrappers})
    if(wrapper MATCHES "^WRAP\\([A-Z]+, [^,]+, ([a-z_]+),")
        target_link_options(faults INTERFACE LINKER:--wrap=${CMAKE_MATCH_1})
    endif()
endforeach()
target_link_options(faults INTERFACE LINKER:--wrap=openat,--wrap=open,--wrap=asprintf)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS faults.c)

add_executable(workload main.c ledger.c library_slots.c mount_slots.c)
target_link_libraries(workload PRIVATE faults nvh_internal)

file(GLOB subjects CONFIGURE_DEPENDS *_subject.c)
add_executable(subjects subjects.c ${subjects})
target_link_libraries(subjects PRIVATE faults nvh_fsck nvh_internal)

add_executable(nvheap-faulty ${PROJECT_SOURCE_DIR}/cli/main.c)
target_link_libraries(nvheap-faulty PRIVATE faults nvh_cli)
