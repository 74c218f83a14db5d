target_link_options(test_allocator PRIVATE LINKER:--wrap=clock_gettime)
