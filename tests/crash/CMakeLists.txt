# The simulated power cuts.
add_executable(test_crash main.c medium.c model.c workload.c)
set_target_properties(test_crash PROPERTIES OUTPUT_NAME crash)
target_link_libraries(test_crash PRIVATE nvh_fsck nvh_internal)
target_link_options(test_crash PRIVATE LINKER:--wrap=clock_gettime,--wrap=getrandom,--wrap=_exit)
