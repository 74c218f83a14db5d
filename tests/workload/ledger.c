/* Keeps the ledger of what was acknowledged, and holds the heap to it. */
#include <inttypes.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "tests/workload/workload.h"

/* Clear of the calls that faults.c wraps, which are there for the product to meet. */
struct ledger *ledger_open(const char *path)
{
    FILE *file = fopen(path, "r+e");
    CHECK(file);
    long address = syscall(SYS_mmap, NULL, sizeof(struct ledger), PROT_READ | PROT_WRITE,
                           MAP_SHARED, fileno(file), 0);
    CHECK(address != -1);
    fclose(file);
    return (struct ledger *)address;
}

int ledger_change(struct ledger *ledger, const struct slot_methods *methods, unsigned slot,
                  struct content after)
{
    ledger->slot = slot;
    ledger->before = ledger->slots[slot];
    ledger->after = after;
    ledger->phase = CHANGING;

    int err = !after.words           ? methods->drop(slot)
              : ledger->before.words ? methods->rewrite(slot, after)
                                     : methods->make(slot, after);
    if (err)
        return err;

    ledger->slots[slot] = after;
    ledger->phase = SETTLED;
    ledger->steps++;
    return 0;
}

static void check_settled(unsigned slot, const struct view *view, struct content content)
{
    if (view->present != (content.words > 0))
        FAIL("slot %u %s", slot, view->present ? "was emptied, and is back" : "is lost");
    if (view->words != content.words)
        FAIL("slot %u has %" PRIu64 " words, not %" PRIu64, slot, view->words, content.words);
    for (uint64_t i = 0; i < content.words; i++) {
        if (view->data[i] != content_word(content.stamp, i))
            FAIL("slot %u lost word %" PRIu64 " of %" PRIu64 ": it is %" PRIx64 ", not %" PRIx64,
                 slot, i, content.words, view->data[i], content_word(content.stamp, i));
    }
}

/* A change that was not acknowledged: whole or absent where that is promised, and otherwise old or
 * new word by word. */
static void check_changing(const struct ledger *ledger, bool atomic, const struct view *view)
{
    unsigned slot = (unsigned)ledger->slot;
    struct content before = ledger->before, after = ledger->after;
    bool rewriting = before.words && after.words;
    if (!view->present && (!rewriting || ledger->phase == CLEARING))
        return;
    if (!rewriting && (before.words || slot % 2 == 0)) {
        check_settled(slot, view, before.words ? before : after);
        return;
    }
    if (atomic && view->words) {
        bool is_old = rewriting && view->data[0] == content_word(before.stamp, 0);
        check_settled(slot, view, is_old ? before : after);
        return;
    }

    if (view->words != after.words && (rewriting || view->words))
        FAIL("changing slot %u has %" PRIu64 " words, not %" PRIu64, slot, view->words,
             after.words);
    for (uint64_t i = 0; i < view->words; i++) {
        uint64_t word = view->data[i], old = rewriting ? content_word(before.stamp, i) : 0;
        if (word != old && word != content_word(after.stamp, i))
            FAIL("word %" PRIu64 " of changing slot %u is neither old nor new: %" PRIx64, i, slot,
                 word);
    }
}

static int check_slot(struct ledger *ledger, const struct slot_methods *methods, unsigned slot)
{
    bool changing = ledger->phase != SETTLED && ledger->slot == slot;
    struct content content = ledger->slots[slot];
    if (changing)
        content = ledger->before.words ? ledger->before : ledger->after;

    struct view view = {0};
    int err = methods->look(slot, content.words, &view);
    if (err)
        return err;
    if (changing)
        check_changing(ledger, methods->atomic, &view);
    else
        check_settled(slot, &view, content);
    err = view.present ? methods->look_away(slot) : 0;
    if (err || !changing)
        return err;

    ledger->phase = CLEARING;
    err = view.present ? methods->drop(slot) : 0;
    if (err)
        return err;
    ledger->slots[slot] = (struct content){0};
    ledger->phase = SETTLED;
    return 0;
}

int ledger_check(struct ledger *ledger, const struct slot_methods *methods)
{
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        int err = check_slot(ledger, methods, slot);
        if (err)
            return err;
    }
    ledger->checks++;
    return 0;
}
