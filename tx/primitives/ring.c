/* Encoding, finding and retiring the records of a torn-bit log. */
#include "tx/primitives/ring.h"

#include <string.h>

#include "heap/batch.h"

#define TORN_BIT (UINT64_C(1) << 63)
#define SIZE_BITS 31
#define POSITION_BITS 52

__extension__ typedef unsigned __int128 bit_buffer;

static uint64_t word_offset(const struct ring *ring, uint64_t index)
{
    return ring->offset + sizeof(struct ring_header) + index * sizeof(uint64_t);
}

/* A log that came in through the mount may lie in a backing file. */
static uint64_t *word_at_offset(const struct ring *ring, uint64_t offset)
{
    bool own_mapping = (int64_t)offset >= 0 && heap_writable(ring->heap);
    return (void *)((own_mapping ? heap_store_base(ring->heap) : heap_base(ring->heap)) +
                    (int64_t)offset);
}

/* A place in the ring, which moves on without dividing. */
struct cursor {
    volatile uint64_t *words; /* each is stored whole */
    uint64_t index, count, torn_bit;
};

static struct cursor cursor_at(const struct ring *ring, uint64_t position)
{
    return (struct cursor){word_at_offset(ring, word_offset(ring, 0)), position % ring->words,
                           ring->words, position / ring->words % 2 ? 0 : TORN_BIT};
}

static void advance(struct cursor *cursor)
{
    if (++cursor->index == cursor->count) {
        cursor->index = 0;
        cursor->torn_bit ^= TORN_BIT;
    }
}

static bool is_written(const struct cursor *cursor)
{
    return (cursor->words[cursor->index] & TORN_BIT) == cursor->torn_bit;
}

static void put(struct cursor *cursor, uint64_t bits)
{
    cursor->words[cursor->index] = (bits & ~TORN_BIT) | cursor->torn_bit;
    advance(cursor);
}

static uint64_t take(struct cursor *cursor)
{
    uint64_t bits = cursor->words[cursor->index] & ~TORN_BIT;
    advance(cursor);
    return bits;
}

/* Neither check has the heap's seed, so a log can be copied to another heap. */
static uint64_t first_word(uint64_t position, uint64_t size)
{
    return checksum(0, position, &size, sizeof size) >> 32 << SIZE_BITS | size;
}

static uint64_t head_word(uint64_t position)
{
    return (checksum(0, 0, &position, sizeof position) >> POSITION_BITS | 1) << POSITION_BITS |
           position;
}

void ring_header_make(struct ring_header *header, uint64_t words)
{
    *header = (struct ring_header){.words = words, .head = head_word(0)};
    memcpy(header->magic, RING_MAGIC, sizeof header->magic);
}

static int add_words(const struct ring *ring, struct batch *batch, uint64_t index, uint64_t count)
{
    struct span span;
    int err =
        count ? span_of_range(ring->heap, word_offset(ring, index), count * sizeof(uint64_t), &span)
              : 0;
    if (!err && count)
        batch_add(batch, &span);
    return err;
}

/* One fence, even if the words go round the end. */
static int persist_words(const struct ring *ring, uint64_t position, uint64_t count)
{
    uint64_t index = position % ring->words;
    uint64_t first = smaller(count, ring->words - index);
    struct batch batch;
    batch_begin(&batch, ring->heap);
    int err = add_words(ring, &batch, index, first);
    if (!err)
        err = add_words(ring, &batch, 0, count - first);
    return err ? err : batch_end(&batch);
}

/* Makes the free words from the tail on look unwritten. */
static void erase_after_tail(const struct ring *ring, uint64_t count)
{
    for (struct cursor cursor = cursor_at(ring, ring->tail); count--; advance(&cursor))
        if (is_written(&cursor))
            cursor.words[cursor.index] = cursor.torn_bit ^ TORN_BIT;
}

/* The 64 bits of a record from one on, with zeros past its end. */
static uint64_t bits_at(const char *record, uint64_t size, uint64_t bit)
{
    uint64_t left = size - bit / 8;
    if (left >= sizeof(bit_buffer)) {
        bit_buffer whole;
        memcpy(&whole, record + bit / 8, sizeof whole);
        return (uint64_t)(whole >> bit % 8);
    }
    bit_buffer last = 0;
    memcpy(&last, record + bit / 8, left);
    return (uint64_t)(last >> bit % 8);
}

int ring_append(struct ring *ring, const void *record, uint64_t size)
{
    uint64_t count = ring_record_words(size);
    if ((ring->tail + count) >> POSITION_BITS)
        return fail(EOVERFLOW, "the log has used up its positions");
    struct cursor cursor = cursor_at(ring, ring->tail);
    put(&cursor, first_word(ring->tail, size));

    for (uint64_t bit = 0; bit < size * 8; bit += 63)
        put(&cursor, bits_at(record, size, bit));

    int err = persist_words(ring, ring->tail, count);
    if (!err)
        ring->tail += count;
    return err;
}

void ring_copy(const struct ring *ring, uint64_t position, void *record, uint64_t size)
{
    struct cursor cursor = cursor_at(ring, position + 1);
    bit_buffer bits = 0;
    unsigned held = 0;
    for (uint64_t done = 0; done < size; done += sizeof(uint64_t)) {
        size_t piece = smaller(size - done, sizeof(uint64_t));
        for (; held < 8 * piece; held += 63)
            bits |= (bit_buffer)take(&cursor) << held;
        uint64_t word = (uint64_t)bits;
        memcpy((char *)record + done, &word, piece);
        bits >>= 8 * piece;
        held -= 8 * piece;
    }
}

int ring_size_at(const struct ring *ring, uint64_t position, uint64_t *size)
{
    struct cursor cursor = cursor_at(ring, position);
    uint64_t word = take(&cursor);
    *size = word % (UINT64_C(1) << SIZE_BITS);
    if (word != first_word(position, *size) ||
        position + ring_record_words(*size) > ring->head + ring->words)
        return fail(EUCLEAN, "the log's record at position %zu is damaged", (size_t)position);
    return 0;
}

/* Only the last append can be torn. So an unwritten word in a record that another follows is
 * damage, and erasing from there would lose what was acknowledged. */
static int find_tail(struct ring *ring)
{
    struct cursor cursor = cursor_at(ring, ring->head);
    for (ring->tail = ring->head; ring->tail < ring->head + ring->words && is_written(&cursor);) {
        uint64_t size;
        int err = ring_size_at(ring, ring->tail, &size);
        if (err)
            return err;
        uint64_t end = ring->tail + ring_record_words(size);
        bool whole = true;
        for (uint64_t position = ring->tail; position < end; position++, advance(&cursor))
            whole &= is_written(&cursor);
        if (!whole && end < ring->head + ring->words && is_written(&cursor))
            return fail(EUCLEAN, "the log's record at position %zu is damaged", (size_t)ring->tail);
        if (!whole)
            break;
        ring->tail = end;
    }
    return 0;
}

int ring_open(struct ring *ring, struct heap *heap, uint64_t offset, uint64_t size)
{
    *ring = (struct ring){.heap = heap, .offset = offset};
    const struct ring_header *header = (const void *)word_at_offset(ring, offset);
    if (size <= sizeof *header || memcmp(header->magic, RING_MAGIC, sizeof header->magic) != 0)
        return fail(EINVAL, "the object is not a log");
    ring->words = (size - sizeof *header) / sizeof(uint64_t);
    ring->head = header->head % (UINT64_C(1) << POSITION_BITS);
    if (!ring->words || header->words != ring->words || header->head != head_word(ring->head))
        return fail(EUCLEAN, "the log's header is damaged");
    int err = find_tail(ring);
    struct span span;
    if (err || !heap_writable(heap) || (err = span_to_store(heap, offset, size, &span)))
        return err;

    /* Words of a torn append must not complete a later record. And what a killed process wrote is
     * made durable, the head too, before anything is built on it. */
    erase_after_tail(ring, ring->head + ring->words - ring->tail);
    return heap_persist(heap, offset, size);
}

/* The space is used again only once this has returned. */
int ring_set_head(struct ring *ring, uint64_t position)
{
    uint64_t offset = ring->offset + offsetof(struct ring_header, head);
    *(volatile uint64_t *)word_at_offset(ring, offset) = head_word(position);
    int err = heap_persist(ring->heap, offset, sizeof position);
    if (!err)
        ring->head = position;
    return err;
}
