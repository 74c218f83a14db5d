/* A hash map from byte strings to byte strings, for any number of threads and processes. Part of
 * nvheap.h.
 *
 * Know this first:
 *   - A call made in a transaction's body is part of that transaction. Anywhere else it is a
 *     transaction by itself, durable when it returns.
 *   - -ENOENT, -EEXIST and -ERANGE are answers, after which a transaction can go on. Any other
 *     error aborts it.
 *   - Only nvh_map_destroy frees the pairs. Removing the map's name in another way leaks them. */
#include <nvheap.h>

#ifndef NVHEAP_MAP_H
#define NVHEAP_MAP_H

#ifdef __cplusplus
extern "C" {
#endif

/* It lies in the heap, so nvh_offset and nvh_pointer work on it. A pointer to anything else, or to
 * a map that was destroyed, gives -EINVAL. */
typedef struct nvh_map nvh_map;

/* Beyond these, -E2BIG. Keys and values may be empty, and their pointers are then ignored. */
#define NVH_KEY_MAX 4096
#define NVH_VALUE_MAX (1 << 30)

/* Finds the map that is the object `name`, and pins it as nvh_lookup does. With NVH_CREATE, makes
 * an empty one if the name is free. -ENOENT; -EINVAL if the object is not a map. */
NVH_API int nvh_map_open(nvh_heap *heap, const char *name, unsigned flags, nvh_map **map);

/* The same for a map with no name, to which a link in the heap leads. A link of 0 is -ENOENT, or
 * with NVH_CREATE is set to a new map. */
NVH_API int nvh_map_open_link(nvh_heap *heap, uint64_t *link, unsigned flags, nvh_map **map);

/* Whether a pinned object is a map: 1, 0 or an error. Unlike a failed open, a 0 does not abort a
 * transaction. A map's object is packed, and has this size. A copy of that object is not a map. */
#define NVH_CONTAINER_SIZE 64
NVH_API int nvh_is_map(nvh_heap *heap, const void *data);

/* Copies a key's value, and sets `*size` to its size. `size` may be NULL, and so may `value`, to
 * copy nothing. -ENOENT; -ERANGE, with `*size` set, if the value is larger than `capacity`. */
NVH_API int nvh_map_get(nvh_heap *heap, const nvh_map *map, const void *key, size_t key_size,
                        void *value, size_t capacity, size_t *size);

#define NVH_PUT_NEW 0x100U /* -EEXIST, rather than replace a value */

NVH_API int nvh_map_put(nvh_heap *heap, nvh_map *map, const void *key, size_t key_size,
                        const void *value, size_t value_size, unsigned flags);

/* It needs no space. -ENOENT. */
NVH_API int nvh_map_delete(nvh_heap *heap, nvh_map *map, const void *key, size_t key_size);

/* No total is kept, since every writer would meet there. This reads about 12 bytes for each key. */
NVH_API int nvh_map_count(nvh_heap *heap, const nvh_map *map, uint64_t *count);

/* Copies, unaligned, and good until the visit returns. */
struct nvh_pair {
    const void *key, *value;
    size_t key_size, value_size;
};

typedef int nvh_pair_visitor(const struct nvh_pair *pair, void *arg);

/* Visits the pairs in no particular order, until `visit` returns other than 0, which is returned.
 *
 * In a transaction it shows that transaction's state. By itself it reads a few pairs at a time, and
 * visits them outside any transaction: no key comes twice, and one that is there throughout comes
 * once. `visit` may change the map, and the scan may miss those changes. */
NVH_API int nvh_map_scan(nvh_heap *heap, const nvh_map *map, nvh_pair_visitor *visit, void *arg);

/* Gives all of the map to nvh_protect, against this process's stray stores. From then on the handle
 * does the same with whatever it adds to any container. What other handles add is covered by
 * calling it again. No other thread may be using the handle during the call. */
NVH_API int nvh_map_protect(nvh_heap *heap, const nvh_map *map);

/* Empties the map in one atomic step. By itself it then frees the pairs in many small transactions;
 * after a crash, the next open, clear or destroy frees the rest. It needs no space. With -EUCLEAN
 * from a call by itself, damaged nodes were left allocated, with all that they lead to. */
NVH_API int nvh_map_clear(nvh_heap *heap, nvh_map *map);

/* Clear the map, then free it and remove its name, or set its link to 0. A crash may leave it
 * empty. -ENOENT. */
NVH_API int nvh_map_destroy(nvh_heap *heap, const char *name);
NVH_API int nvh_map_destroy_link(nvh_heap *heap, uint64_t *link);

#ifdef __cplusplus
}
#endif

#endif
