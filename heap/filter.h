/* Filters: shared sets that may hold too much but never too little. Each word has 32 bits under a
 * stamp, and bits with another stamp count as clear, so a new stamp empties the whole filter. */
#ifndef HEAP_FILTER_H
#define HEAP_FILTER_H

#include <stdatomic.h>
#include <stdint.h>

#define FILTER_ORDER 14
#define FILTER_WORDS (1U << FILTER_ORDER)

struct filter {
    _Atomic uint64_t words[FILTER_WORDS];
};

static inline uint64_t scatter(uint64_t key, unsigned order)
{
    return key * UINT64_C(0x9E3779B97F4A7C15) >> (64 - order);
}

static inline void filter_add(struct filter *filter, uint64_t index, uint32_t stamp, uint32_t bits)
{
    _Atomic uint64_t *word = &filter->words[index % FILTER_WORDS];
    uint64_t old = *word;
    for (;;) {
        uint64_t new = (old >> 32 == stamp ? old : (uint64_t)stamp << 32) | bits;
        if (new == old || atomic_compare_exchange_weak(word, &old, new))
            return;
    }
}

static inline uint32_t filter_get(const struct filter *filter, uint64_t index, uint32_t stamp)
{
    uint64_t word = filter->words[index % FILTER_WORDS];
    return word >> 32 == stamp ? (uint32_t)word : 0;
}

/* Of the members `first` up to `end` of a set stored 32 to a word, those in word `word`. */
static inline uint32_t range_bits(uint64_t word, uint64_t first, uint64_t end)
{
    uint64_t low = first > word * 32 ? first - word * 32 : 0;
    uint64_t high = end < word * 32 + 32 ? end - word * 32 : 32;
    return (uint32_t)((UINT64_C(1) << high) - (UINT64_C(1) << low));
}

#endif
