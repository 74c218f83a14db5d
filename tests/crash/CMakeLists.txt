# The simulated power cuts: the rig, linked with each workload. NAME_workload.c gives the program
# crash_NAME.

add_library(crash_rig OBJECT main.c medium.c)

function(add_crash_program name)
    add_executable(test_${name} ${ARGN})
    set_target_properties(test_${name} PROPERTIES OUTPUT_NAME ${name})
    target_link_libraries(test_${name} PRIVATE crash_rig nvh_fsck nvh_internal)
    target_link_options(test_${name} PRIVATE
                        LINKER:--wrap=clock_gettime,--wrap=getrandom,--wrap=_exit)
endfunction()

add_crash_program(crash workload.c model.c)

file(GLOB workloads CONFIGURE_DEPENDS *_workload.c)
foreach(source ${workloads})
    string(REGEX REPLACE ".*/(.*)_workload.c" "crash_\\1" name ${source})
    add_crash_program(${name} ${source})
endforeach()
