/* What heap/ needs of libpmem, for a heap that persists nothing. The real library would load eight
 * more, libcrypto among them, into every program. */
#include <libpmem.h>
#include <string.h>

void pmem_flush(const void *addr, size_t len)
{
    (void)addr, (void)len;
}

void pmem_drain(void)
{
}

void *pmem_memcpy(void *pmemdest, const void *src, size_t len, unsigned flags)
{
    (void)flags;
    return memcpy(pmemdest, src, len);
}
