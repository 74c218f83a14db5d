/* Checks which slots of each run are in use, as the run is met. A freed record of the table is
 * erased, so there a sound record is in use whatever the run says. Nothing shows that of a
 * program's own blocks. */
#include "cli/fsck/check.h"

static uint32_t slots_of_word(const struct header *header, uint32_t word)
{
    uint32_t first = word * RUN_WORD_SLOTS;
    if (header->slots <= first)
        return 0;
    return header->slots - first >= RUN_WORD_SLOTS ? UINT32_MAX
                                                   : (1U << (header->slots - first)) - 1;
}

/* Returns whether any word was wrong. `guessed` is set if one had to be made up. */
static bool mend_words(struct check *check, uint64_t run, struct header *header, bool *guessed)
{
    bool wrong = false;
    for (uint32_t word = 0; word < RUN_WORDS; word++) {
        uint64_t position = slot_word_position(run, word);
        uint32_t possible = slots_of_word(header, word);
        bool known = word_valid(check->seed, position, header->active[word]);
        if (known && !((uint32_t)header->active[word] & ~possible))
            continue;
        wrong = true;
        known = known || word_mendable(check, position);
        *guessed |= !known && possible;
        uint32_t unknown = header->kind == KIND_ANONYMOUS ? possible : 0;
        header->active[word] =
            word_make(check->seed, position, known ? header->active[word] & possible : unknown);
    }
    return wrong;
}

static void check_run(struct check *check, uint64_t run, struct header *header)
{
    bool guessed = false, anonymous = header->kind == KIND_ANONYMOUS;
    bool wrong = mend_words(check, run, header, &guessed);
    if (wrong)
        found_in_block(check, anonymous && guessed ? PROBLEM_SLOT_MAP_ANONYMOUS : PROBLEM_SLOT_MAP,
                       run, header->units * BLOCK_SIZE);

    for (uint32_t slot = 0; !anonymous && slot < header->slots; slot++) {
        struct block block = extent_block(header, run, slot);
        if (slot_active(header, slot) || !block_sound(check, &block))
            continue;
        if (!wrong)
            found_in_block(check, PROBLEM_MARKED_FREE, block.offset, block.size);
        slot_set(check, run, slot, true);
    }
}

void extent_enter(struct check *check, uint64_t offset)
{
    struct header *header = image_at(check, offset);
    uint64_t blocks = 1;
    if (header->type == HEADER_RUN) {
        check_run(check, offset, header);
        blocks = 0;
        for (uint32_t word = 0; word < RUN_WORDS; word++)
            blocks += __builtin_popcount((uint32_t)header->active[word]);
    }
    check->survey.blocks[header->kind] += blocks;
    check->survey.bytes += blocks * header->size;
    (void)PUSH(check, check->survey.extents[header->kind], offset);
}
