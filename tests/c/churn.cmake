target_link_options(test_churn PRIVATE LINKER:--wrap=clock_gettime)
