/* An ordered map, as a B+ tree. Part of nvheap.h.
 *
 * Each call has the contract of its namesake in nvheap/map.h, so read that first. Keys are ordered
 * as by memcmp, and a key comes before the longer ones that start with it. */
#include <nvheap.h>

#ifndef NVHEAP_TREE_H
#define NVHEAP_TREE_H

#ifdef __cplusplus
extern "C" {
#endif

typedef struct nvh_tree nvh_tree;

NVH_API int nvh_tree_open(nvh_heap *heap, const char *name, unsigned flags, nvh_tree **tree);
NVH_API int nvh_tree_open_link(nvh_heap *heap, uint64_t *link, unsigned flags, nvh_tree **tree);
NVH_API int nvh_is_tree(nvh_heap *heap, const void *data);

NVH_API int nvh_tree_get(nvh_heap *heap, const nvh_tree *tree, const void *key, size_t key_size,
                         void *value, size_t capacity, size_t *size);
NVH_API int nvh_tree_put(nvh_heap *heap, nvh_tree *tree, const void *key, size_t key_size,
                         const void *value, size_t value_size, unsigned flags);
NVH_API int nvh_tree_delete(nvh_heap *heap, nvh_tree *tree, const void *key, size_t key_size);
NVH_API int nvh_tree_count(nvh_heap *heap, const nvh_tree *tree, uint64_t *count);

/* The keys from `low` up to but not including `high`. A NULL bound is no bound. */
struct nvh_key_range {
    const void *low;
    size_t low_size;
    const void *high;
    size_t high_size;
};

#define NVH_SCAN_REVERSE 0x200U /* from the greatest key down */

/* Visits the pairs of a range in order. A NULL `range` is the whole tree. */
NVH_API int nvh_tree_scan(nvh_heap *heap, const nvh_tree *tree, const struct nvh_key_range *range,
                          unsigned flags, nvh_pair_visitor *visit, void *arg);

NVH_API int nvh_tree_protect(nvh_heap *heap, const nvh_tree *tree);
NVH_API int nvh_tree_clear(nvh_heap *heap, nvh_tree *tree);
NVH_API int nvh_tree_destroy(nvh_heap *heap, const char *name);
NVH_API int nvh_tree_destroy_link(nvh_heap *heap, uint64_t *link);

#ifdef __cplusplus
}
#endif

#endif
