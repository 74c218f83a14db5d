/* Arrays that grow. `ARRAY(int) things = {0};` is empty, and free(things.items) ends it. */
#ifndef CLI_FSCK_ARRAY_H
#define CLI_FSCK_ARRAY_H

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define ARRAY(type)                                                                                \
    struct {                                                                                       \
        type *items;                                                                               \
        size_t count, capacity;                                                                    \
    }

/* `items` is the address of the array's pointer. */
static inline bool array_make_room(void *items, size_t count, size_t *capacity, size_t item_size)
{
    if (count < *capacity)
        return true;
    void *old;
    memcpy(&old, items, sizeof(old));
    size_t wanted = *capacity ? *capacity * 2 : 64;
    void *grown = reallocarray(old, wanted, item_size);
    if (!grown)
        return false;
    memcpy(items, &grown, sizeof(grown));
    *capacity = wanted;
    return true;
}

/* Appends a value. False if there is no memory for it. */
#define ARRAY_PUSH(array, value)                                                                   \
    (array_make_room(&(array).items, (array).count, &(array).capacity, sizeof(*(array).items)) &&  \
     ((array).items[(array).count++] = (value), true))

#define ARRAY_SORT(array, compare)                                                                 \
    ((array).count ? qsort((array).items, (array).count, sizeof(*(array).items), compare) : (void)0)

/* An item of a sorted array that equals `*key`, or NULL. */
#define ARRAY_FIND(array, key, compare)                                                            \
    ((array).count ? bsearch(key, (array).items, (array).count, sizeof(*(array).items), compare)   \
                   : NULL)

/* What a comparison function returns for two numbers. */
#define ORDER(left, right) (((left) > (right)) - ((left) < (right)))

static inline int compare_numbers(const void *left, const void *right)
{
    return ORDER(*(const uint64_t *)left, *(const uint64_t *)right);
}

#endif
