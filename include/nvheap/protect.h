/* Batched write protection of this handle's view of the heap. Part of nvheap.h.
 *
 * Know this first:
 *   - It catches this process's stray stores with SIGSEGV. It is not stored, and binds no other
 *     process. The library's own stores, such as links and transactions' writes, always pass.
 *   - It works by page. A page is protected once all of the program's data on it is, so a small
 *     block stays writable for as long as a neighbour does.
 *   - The first call starts a thread and installs a SIGSEGV handler, which passes on the faults
 *     that are not its own. A handler installed later must do the same, and a thread that stores
 *     must not block SIGSEGV.
 *   - Protection ends when this handle frees or cancels the block, or drops the object's last pin.
 *     Unprotect a block before another process frees it.
 * Every call gives -EROFS with NVH_RDONLY. */
#include <nvheap.h>

#ifndef NVHEAP_PROTECT_H
#define NVHEAP_PROTECT_H

#ifdef __cplusplus
extern "C" {
#endif

/* Both queue a request for a range of one block or object, widened to 64-byte lines, and return.
 * The last request for a line holds. Stores may follow nvh_unprotect at once, but a system call
 * that writes there gives EFAULT until nvh_protect_wait. -EPERM if the object is mapped read-only.
 */
NVH_API int nvh_protect(nvh_heap *heap, const void *addr, size_t len);
NVH_API int nvh_unprotect(nvh_heap *heap, const void *addr, size_t len);

/* Announce stores to a range, and their end. In between, any thread can store to its pages: a range
 * of up to 4 KiB is made writable at once, and a longer one page by page as stores fault.
 * Afterwards what was protected is protected again, within the delay. Announcements nest and
 * overlap, and may be made for memory that is not protected. Each begin needs an end with the same
 * range; an end without one is -EINVAL. */
NVH_API int nvh_write_begin(nvh_heap *heap, const void *addr, size_t len);
NVH_API int nvh_write_end(nvh_heap *heap, const void *addr, size_t len);

/* Returns once every earlier request is in force, except on pages with an announcement.
 * -ENOMEM if some pages stay writable for now because the process is short of mappings. */
NVH_API int nvh_protect_wait(nvh_heap *heap);

#define NVH_PROTECT_DELAY_MAX 150000U /* the default */
#define NVH_PROTECT_LOW_LATENCY 0U

/* Sets the most microseconds that a page stays writable after its last request or announcement.
 * The delay is far shorter while requests are few. -EINVAL above NVH_PROTECT_DELAY_MAX. */
NVH_API int nvh_protect_delay(nvh_heap *heap, unsigned microseconds);

/* From now until nvh_close, keeps the pages protected that hold only the heap's own records: the
 * allocator's maps, and the table of names. The program need announce nothing. Records that other
 * processes add later are covered by calling it again. */
NVH_API int nvh_protect_metadata(nvh_heap *heap);

#ifdef __cplusplus
}
#endif

#endif
