/* What the tests of transactions share: a heap with an array of words. */
#ifndef TESTS_C_TX_SUPPORT_H
#define TESTS_C_TX_SUPPORT_H

#include "lib/handle.h"
#include "tests/c/heap_support.h"

#define TRY(call)                                                                                  \
    do {                                                                                           \
        int tried = (call);                                                                        \
        if (tried)                                                                                 \
            return tried;                                                                          \
    } while (0)

enum { WORDS = 4096, ABORTED = 77 };

static nvh_heap *heap;
static uint64_t *words;

static inline void open_words(const char *path, unsigned home)
{
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    if (nvh_lookup(heap, "words", (void **)&words, NULL))
        CHECK_OK(nvh_create(heap, "words", WORDS * sizeof *words, home, (void **)&words));
}

static inline int put(nvh_tx *tx, uint64_t *word, uint64_t value)
{
    return nvh_tx_write(tx, word, &value, sizeof value);
}

static inline int add(nvh_tx *tx, uint64_t *word, uint64_t amount)
{
    uint64_t value;
    TRY(nvh_tx_read(tx, &value, word, sizeof value));
    return put(tx, word, value + amount);
}

static inline int increment(nvh_tx *tx, void *word)
{
    return add(tx, word, 1);
}

#endif
