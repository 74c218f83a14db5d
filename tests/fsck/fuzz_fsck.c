/* Fuzzes checking and repairing a heap whose records are forged. */
#include "tests/fsck/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *heap = fuzz_begin();
    fuzz_edit(heap, data, size);
    fuzz_repair(heap);
    return 0;
}
