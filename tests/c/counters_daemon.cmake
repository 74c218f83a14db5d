target_sources(test_counters_daemon PRIVATE ${PROJECT_SOURCE_DIR}/cli/main.c)
target_link_libraries(test_counters_daemon PRIVATE nvh_cli)
