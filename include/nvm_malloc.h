/* The interface of nvm_malloc, on one nvheap for each process.
 *
 * A call that fails changes nothing, sets errno and nvh_errmsg(), and returns NULL if it returns a
 * pointer. To see whether a void call failed, clear errno before it: success leaves errno alone.
 *
 * An id names a file in the heap's root. There, '/' and '%' are spelled %2F and %25, and the dots
 * of "." and ".." %2E; so spelled, an id is 1 to 255 bytes. */
#ifndef NVM_MALLOC_H
#define NVM_MALLOC_H

#include "nvheap.h"

/* Plain arithmetic: unlike nvm_rel and nvm_abs, these do not keep NULL. */
#define NVM_ABS_TO_REL(base, p) ((uintptr_t)(p) - (uintptr_t)(base))
#define NVM_REL_TO_ABS(base, p) ((void *)((uintptr_t)(base) + (uintptr_t)(p)))

#ifdef __cplusplus
extern "C" {
#endif

/* Opens or makes the heap in `dir`, and returns its base address; a second call returns the same.
 * Unless `recover_if_possible`, a heap that is there is emptied, or refused if it is in use. */
NVH_API void *nvm_initialize(const char *dir, int recover_if_possible);

/* Closes the heap. No other call may be running. */
NVH_API void nvm_teardown(void);

/* As nvh_reserve, nvh_activate and nvh_free. Targets are passed absolute and stored relative, and a
 * NULL link is skipped. With no links, nvm_free also takes a block that is only reserved. */
NVH_API void *nvm_reserve(uint64_t n);
NVH_API void nvm_activate(void *p, void **link1, void *target1, void **link2, void *target2);
NVH_API void nvm_free(void *p, void **link1, void *target1, void **link2, void *target2);

/* Reserves a block of zeros. NULL if the id exists, or this process has reserved it. */
NVH_API void *nvm_reserve_id(const char *id, uint64_t n);

/* Gives the block its id, durably and with its present contents. If another process has taken the
 * id meanwhile, errno is EEXIST and the block stays reserved. */
NVH_API void nvm_activate_id(const char *id);

/* NULL unless the id has been activated. */
NVH_API void *nvm_get_id(const char *id);

/* Gives up this process's reservation of the id if it has one, and otherwise removes the id. */
NVH_API void nvm_free_id(const char *id);

NVH_API void nvm_persist(const void *p, uint64_t n);

/* Both keep NULL. */
NVH_API void *nvm_abs(void *rel);
NVH_API void *nvm_rel(void *abs);

#ifdef __cplusplus
}
#endif

#endif
