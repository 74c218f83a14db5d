/* The public calls that are the same for both containers, but for the type. */
#include "tx/containers/container.h"

int nvh_map_open(nvh_heap *heap, const char *name, unsigned flags, nvh_map **map)
{
    return container_open(heap, &map_type, name, NULL, flags, (void **)map);
}

int nvh_map_open_link(nvh_heap *heap, uint64_t *link, unsigned flags, nvh_map **map)
{
    return container_open(heap, &map_type, NULL, link, flags, (void **)map);
}

int nvh_is_map(nvh_heap *heap, const void *data)
{
    return container_is(heap, &map_type, data);
}

int nvh_map_get(nvh_heap *heap, const nvh_map *map, const void *key, size_t key_size, void *value,
                size_t capacity, size_t *size)
{
    return container_get(heap, &map_type, map, key, key_size, value, capacity, size);
}

int nvh_map_put(nvh_heap *heap, nvh_map *map, const void *key, size_t key_size, const void *value,
                size_t value_size, unsigned flags)
{
    return container_put(heap, &map_type, map, key, key_size, value, value_size, flags);
}

int nvh_map_delete(nvh_heap *heap, nvh_map *map, const void *key, size_t key_size)
{
    return container_delete(heap, &map_type, map, key, key_size);
}

int nvh_map_count(nvh_heap *heap, const nvh_map *map, uint64_t *count)
{
    return container_count(heap, &map_type, map, count);
}

int nvh_map_protect(nvh_heap *heap, const nvh_map *map)
{
    return container_protect(heap, &map_type, map);
}

int nvh_map_clear(nvh_heap *heap, nvh_map *map)
{
    return container_clear(heap, &map_type, map);
}

int nvh_map_destroy(nvh_heap *heap, const char *name)
{
    return container_destroy(heap, &map_type, name, NULL);
}

int nvh_map_destroy_link(nvh_heap *heap, uint64_t *link)
{
    return container_destroy(heap, &map_type, NULL, link);
}

int nvh_tree_open(nvh_heap *heap, const char *name, unsigned flags, nvh_tree **tree)
{
    return container_open(heap, &tree_type, name, NULL, flags, (void **)tree);
}

int nvh_tree_open_link(nvh_heap *heap, uint64_t *link, unsigned flags, nvh_tree **tree)
{
    return container_open(heap, &tree_type, NULL, link, flags, (void **)tree);
}

int nvh_is_tree(nvh_heap *heap, const void *data)
{
    return container_is(heap, &tree_type, data);
}

int nvh_tree_get(nvh_heap *heap, const nvh_tree *tree, const void *key, size_t key_size,
                 void *value, size_t capacity, size_t *size)
{
    return container_get(heap, &tree_type, tree, key, key_size, value, capacity, size);
}

int nvh_tree_put(nvh_heap *heap, nvh_tree *tree, const void *key, size_t key_size,
                 const void *value, size_t value_size, unsigned flags)
{
    return container_put(heap, &tree_type, tree, key, key_size, value, value_size, flags);
}

int nvh_tree_delete(nvh_heap *heap, nvh_tree *tree, const void *key, size_t key_size)
{
    return container_delete(heap, &tree_type, tree, key, key_size);
}

int nvh_tree_count(nvh_heap *heap, const nvh_tree *tree, uint64_t *count)
{
    return container_count(heap, &tree_type, tree, count);
}

int nvh_tree_protect(nvh_heap *heap, const nvh_tree *tree)
{
    return container_protect(heap, &tree_type, tree);
}

int nvh_tree_clear(nvh_heap *heap, nvh_tree *tree)
{
    return container_clear(heap, &tree_type, tree);
}

int nvh_tree_destroy(nvh_heap *heap, const char *name)
{
    return container_destroy(heap, &tree_type, name, NULL);
}

int nvh_tree_destroy_link(nvh_heap *heap, uint64_t *link)
{
    return container_destroy(heap, &tree_type, NULL, link);
}
