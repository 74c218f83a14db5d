/* The order in which a replay merges lanes. It matters only for records that change the same bytes,
 * so there is no counter for all threads to fight over. Each piece of the heap has a mark with the
 * highest sequence number that has changed it, and a record's number is not below any of its marks.
 * Numbers are congruent to their lane, so records with equal ones are in one lane, and in order. */
#include "heap/log.h"

#define PIECE_SIZE 512U

/* The marks of an entry are `count` from `first` on, modulo the table. Neighbouring pieces have
 * neighbouring marks, so threads at work in different places write different lines. */
static inline uint64_t marks_of(const struct log_entry *entry, uint64_t *first)
{
    uint64_t offset = entry->target;
    uint64_t length = entry->count;
    if (entry->type == ENTRY_SLOT) {
        length = 1;
    } else if (entry->type > ENTRY_SLOT && !entry_range(entry, &offset, &length)) {
        *first = scatter(entry_file(entry), ORDER_MARK_ORDER);
        return 1;
    }
    *first = offset / PIECE_SIZE;
    uint64_t count = (offset + length - 1) / PIECE_SIZE - *first + 1;
    return smaller(count, ORDER_MARKS);
}

uint64_t record_order(struct heap *heap, uint32_t lane, const struct log_record *record)
{
    _Atomic uint64_t *marks = heap->shared->order_marks;
    uint64_t *last = &heap->shared->lanes[lane].sequence;
    uint64_t highest = *last;
    uint64_t lowest = *last;
    record = record_contents(heap, record);
    for (const struct log_entry *entry = NULL; (entry = record_next(record, entry));) {
        for (uint64_t mark, count = marks_of(entry, &mark); count; count--, mark++) {
            uint64_t seen = marks[mark % ORDER_MARKS];
            highest = larger(seen, highest);
            lowest = smaller(seen, lowest);
        }
    }
    uint64_t sequence = highest + (lane - highest) % LOG_LANES;
    if (lowest == sequence)
        return sequence;

    *last = sequence;
    for (const struct log_entry *entry = NULL; (entry = record_next(record, entry));) {
        for (uint64_t mark, count = marks_of(entry, &mark); count; count--, mark++) {
            _Atomic uint64_t *word = &marks[mark % ORDER_MARKS];
            for (uint64_t seen = *word;
                 seen < sequence && !atomic_compare_exchange_weak(word, &seen, sequence);)
                continue;
        }
    }
    return sequence;
}
