/* Fuzzes opening and using a heap whose records are forged. */
#include "tests/fsck/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *heap = fuzz_begin();
    fuzz_edit(heap, data, size);
    fuzz_use(heap, HEAP_RDONLY);
    fuzz_use(heap, 0);
    return 0;
}
