# nvheap-fsck, and the same checker as a library for the test rigs.

add_library(nvh_fsck STATIC
    blocks.c check.c findings.c fsck.c image.c mend.c objects.c pages.c problems.c slots.c
    step.c typed.c undo.c
    pass_counts.c pass_data.c pass_files.c pass_index.c pass_log.c pass_names.c pass_objects.c
    pass_salvage.c pass_space.c pass_superblock.c pass_tree.c pass_typed.c pass_window.c)
target_link_libraries(nvh_fsck PUBLIC nvh_internal nvh_cli_support)

add_executable(nvheap-fsck main.c report.c)
target_link_libraries(nvheap-fsck PRIVATE nvh_fsck)
