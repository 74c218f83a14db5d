/* An ordered key-value store that any number of processes can use at once.
 *
 *     kv HEAP put KEY VALUE
 *     kv HEAP get KEY
 *     kv HEAP delete KEY
 *     kv HEAP rename KEY NEW_KEY
 *     kv HEAP list [FROM [BEFORE]] */
#include <nvheap.h>
#include <stdio.h>
#include <string.h>

static nvh_heap *heap;
static nvh_tree *tree;
static char value[1 << 17]; /* as long as an argument can be */

static int print_pair(const struct nvh_pair *pair, void *arg)
{
    (void)arg;
    printf("%.*s=%.*s\n", (int)pair->key_size, (const char *)pair->key, (int)pair->value_size,
           (const char *)pair->value);
    return 0;
}

/* The three calls join the transaction, so nobody ever sees both keys, or neither. */
static int rename_key(nvh_tx *tx, void *arg)
{
    (void)tx;
    char **keys = arg;
    size_t size;
    int err = nvh_tree_get(heap, tree, keys[0], strlen(keys[0]), value, sizeof value, &size);
    if (!err)
        err = nvh_tree_delete(heap, tree, keys[0], strlen(keys[0]));
    return err ? err : nvh_tree_put(heap, tree, keys[1], strlen(keys[1]), value, size, NVH_PUT_NEW);
}

/* Returns 1 for a command that it does not know. */
static int run(const char *command, int count, char **words)
{
    const char *first = count > 0 ? words[0] : "", *second = count > 1 ? words[1] : NULL;
    size_t size = second ? strlen(second) : 0;
    if (count == 2 && strcmp(command, "put") == 0)
        return nvh_tree_put(heap, tree, first, strlen(first), second, size, 0);
    if (count == 1 && strcmp(command, "delete") == 0)
        return nvh_tree_delete(heap, tree, first, strlen(first));
    if (count == 2 && strcmp(command, "rename") == 0)
        return nvh_transact(heap, rename_key, words);
    if (count <= 2 && strcmp(command, "list") == 0) {
        struct nvh_key_range range = {first, strlen(first), second, size};
        return nvh_tree_scan(heap, tree, &range, 0, print_pair, NULL);
    }
    if (count != 1 || strcmp(command, "get") != 0)
        return 1;
    int err = nvh_tree_get(heap, tree, first, strlen(first), value, sizeof value, &size);
    if (!err)
        printf("%.*s\n", (int)size, value);
    return err;
}

int main(int argc, char **argv)
{
    int result = argc < 3 ? 1 : nvh_open(argv[1], NVH_CREATE, &heap);
    if (!result)
        result = nvh_tree_open(heap, "kv", NVH_CREATE, &tree);
    if (!result)
        result = run(argv[2], argc - 3, argv + 3);
    if (result > 0)
        fprintf(stderr, "usage: kv HEAP put|get|delete|rename|list ...\n");
    else if (result)
        fprintf(stderr, "kv: %s\n", nvh_errmsg());
    if (nvh_close(heap) && !result) {
        fprintf(stderr, "kv: %s\n", nvh_errmsg());
        return 1;
    }
    return result > 0 ? 2 : result != 0;
}
