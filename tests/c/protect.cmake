target_link_options(test_protect PRIVATE LINKER:--wrap=mprotect)
