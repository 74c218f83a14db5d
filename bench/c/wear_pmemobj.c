/* Watches libpmemobj by standing in front of the libpmem calls with which it flushes and copies.
 * Several stores before one flush count once, so this is a lower bound. */
#include <dlfcn.h>
#include <libpmem.h>
#include <libpmemobj.h>

#include "bench/c/wear.h"

#define EXPORTED __attribute__((visibility("default")))

static const char *pool;

void watch_begin(void)
{
    store_allocate(0, 1, 0, 0);
    const char *found = (const char *)pmemobj_pool_by_ptr(store_block(0));
    store_free(0);
    pool = found;
}

void watch_operation(const void *block, size_t size)
{
    (void)block, (void)size;
}

static void note(const void *address, size_t length, unsigned flags)
{
    if (pool && !(flags & PMEM_F_MEM_NOFLUSH))
        wear_count(PART_DATA, (uint64_t)((const char *)address - pool), length);
}

/* Points `next` at libpmem's function of the caller's name. */
#define FIND_NEXT(next) REQUIRE((next) || (*(void **)&(next) = dlsym(RTLD_NEXT, __func__)))

EXPORTED void pmem_flush(const void *addr, size_t len)
{
    static void (*next)(const void *, size_t);
    FIND_NEXT(next);
    note(addr, len, 0);
    next(addr, len);
}

EXPORTED void pmem_persist(const void *addr, size_t len)
{
    pmem_flush(addr, len);
    pmem_drain();
}

EXPORTED void *pmem_memmove(void *pmemdest, const void *src, size_t len, unsigned flags)
{
    static void *(*next)(void *, const void *, size_t, unsigned);
    FIND_NEXT(next);
    note(pmemdest, len, flags);
    return next(pmemdest, src, len, flags);
}

EXPORTED void *pmem_memcpy(void *pmemdest, const void *src, size_t len, unsigned flags)
{
    return pmem_memmove(pmemdest, src, len, flags);
}

EXPORTED void *pmem_memset(void *pmemdest, int c, size_t len, unsigned flags)
{
    static void *(*next)(void *, int, size_t, unsigned);
    FIND_NEXT(next);
    note(pmemdest, len, flags);
    return next(pmemdest, c, len, flags);
}
