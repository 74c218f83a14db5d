# The compiler must not optimise away what is being tested.
target_compile_options(test_malloc_fork PRIVATE -fno-builtin)
