/* The model, and the comparison of a recovered heap with it. */
#include "tests/crash/model.h"

#include <dirent.h>

#include "lib/handle.h"
#include "tests/c/heap_support.h"
#include "tests/crash/rig.h"

#define MAX_UNACKNOWLEDGED 1024

static struct state states[MAX_UNACKNOWLEDGED];
static size_t state_count = 1;
static struct thing *things;

const char *model_name(unsigned name)
{
    static const char *const names[NAMES] = {
        "a",
        "b",
        "c",
        "d",
        "e",
        "f",
        DIRECTORY "/g",
        DIRECTORY "/h",
        DIRECTORY "/a name that is long enough for its record to take up more than one line",
        DIRECTORY "/j"};
    return names[name];
}

struct state *model_now(void)
{
    return &states[state_count - 1];
}

struct state *model_next(void)
{
    CHECK(state_count < MAX_UNACKNOWLEDGED);
    states[state_count] = states[state_count - 1];
    return &states[state_count++];
}

void model_acknowledge(void)
{
    states[0] = *model_now();
    state_count = 1;
}

/* ---- Things */

void thing_change(struct thing *thing, uint64_t size, uint64_t offset, uint64_t length,
                  uint64_t seed)
{
    struct contents *new = calloc(1, sizeof *new + size);
    CHECK(new);
    new->older = thing->now;
    new->size = size;
    if (thing->now)
        memcpy(new->words, thing->now->words, size < thing->now->size ? size : thing->now->size);
    for (uint64_t word = offset / 8; seed && word < (offset + length) / 8; word++)
        new->words[word] = next_random(&seed);
    thing->now = new;
}

struct thing *thing_create(uint64_t size, uint64_t seed)
{
    struct thing *thing = calloc(1, sizeof *thing);
    CHECK(thing);
    thing_change(thing, size, 0, size, seed);
    thing->next = things;
    things = thing;
    return thing;
}

void thing_acknowledge_range(struct thing *thing, uint64_t offset, uint64_t length)
{
    for (struct contents *old = thing->now->older; old; old = old->older)
        if (old->size == thing->now->size)
            memcpy(old->words + offset / 8, thing->now->words + offset / 8, length);
}

void thing_acknowledge(struct thing *thing)
{
    while (thing->now->older) {
        struct contents *old = thing->now->older;
        thing->now->older = old->older;
        free(old);
    }
}

void model_reset(void)
{
    while (things) {
        struct thing *thing = things;
        things = thing->next;
        thing_acknowledge(thing);
        free(thing->now);
        free(thing);
    }
    states[0] = (struct state){0};
    state_count = 1;
}

static bool had_size(const struct thing *thing, uint64_t size)
{
    for (const struct contents *contents = thing->now; contents; contents = contents->older)
        if (contents->size == size)
            return true;
    return false;
}

/* A word that was added to the file may not have been written yet, and is then zero. */
static bool had_word(const struct thing *thing, uint64_t word, uint64_t value)
{
    bool added = false;
    for (const struct contents *contents = thing->now; contents; contents = contents->older) {
        bool inside = word < contents->size / 8;
        if (inside ? contents->words[word] == value : added && value == 0)
            return true;
        added |= inside;
    }
    return false;
}

/* ---- Judging */

/* What a recovered heap holds. */
struct found {
    bool directory, near_table, far_table;
    struct {
        bool exists;
        uint64_t id, size, attribute;
        uint64_t *words;
    } names[NAMES];
    uint64_t near[SLOTS], far[SLOTS];
    uint64_t objects, backing_files;
};

__attribute__((format(printf, 1, 2))) static const char *say(const char *format, ...)
{
    static char text[600];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return text;
}

/* Returns the contents of a file, or NULL if there is none. */
static uint64_t *read_file(nvh_heap *heap, const char *name, struct object_info *info,
                           struct found *found)
{
    int err = objtable_resolve(heap->table, name, info);
    if (err == -ENOENT)
        return NULL;
    CHECK_OK(err);
    bool counted = false;
    for (unsigned i = 0; i < NAMES; i++)
        counted |= found->names[i].id == info->id;
    found->objects += !counted;
    found->backing_files += !counted && info->flags & OBJECT_MAPPABLE;

    uint64_t *words = malloc(info->size + 1);
    CHECK(words);
    CHECK_OK(objtable_pin(heap->table, info->id, NULL));
    CHECK_EQ(objtable_read(heap->table, info->id, words, info->size, 0), info->size);
    CHECK_OK(objtable_unpin(heap->table, info->id));
    return words;
}

static bool read_links(nvh_heap *heap, const char *name, uint64_t *links, struct found *found)
{
    struct object_info info;
    uint64_t *words = read_file(heap, name, &info, found);
    if (!words)
        return false;
    CHECK(info.size >= SLOTS * sizeof *links);
    memcpy(links, words, SLOTS * sizeof *links);
    free(words);
    return true;
}

static void read_heap(nvh_heap *heap, struct found *found)
{
    struct object_info info;
    *found = (struct found){0};
    found->directory = objtable_resolve(heap->table, DIRECTORY, &info) == 0;
    found->objects = 1 + found->directory;
    found->near_table = read_links(heap, NEAR_TABLE, found->near, found);
    found->far_table = read_links(heap, FAR_TABLE, found->far, found);
    for (unsigned i = 0; i < NAMES; i++) {
        found->names[i].words = read_file(heap, model_name(i), &info, found);
        if (!found->names[i].words)
            continue;
        found->names[i].exists = true;
        found->names[i].id = info.id;
        found->names[i].size = info.size;
        ssize_t length =
            objtable_getxattr(heap->table, info.id, "user.a", &found->names[i].attribute, 8);
        CHECK(length == 8 || length == -ENODATA);
    }
}

static const char *compare_words(const char *what, const struct thing *thing, const uint64_t *words,
                                 uint64_t size)
{
    if (size == thing->now->size && memcmp(words, thing->now->words, size) == 0)
        return NULL;
    for (uint64_t word = 0; word < size / 8; word++)
        if (!had_word(thing, word, words[word]))
            return say("%s has %#zx at byte %zu of %zu", what, words[word], word * 8, size);
    return NULL;
}

static const char *compare_name(const struct found *found, const struct state *state, unsigned i)
{
    const struct thing *thing = state->names[i].thing;
    uint64_t size = found->names[i].size;
    if (found->names[i].exists != (thing != NULL))
        return say("\"%s\" is %s", model_name(i), thing ? "missing" : "there");
    if (!thing)
        return NULL;
    if (thing->loose ? !had_size(thing, size) : size != state->names[i].size)
        return say("\"%s\" has %zu bytes, not %zu", model_name(i), size, state->names[i].size);
    if (found->names[i].attribute != state->names[i].attribute)
        return say("\"%s\" has the wrong attribute", model_name(i));
    for (unsigned j = 0; j < i; j++)
        if ((found->names[j].id == found->names[i].id) != (state->names[j].thing == thing))
            return say("\"%s\" has the wrong hard links", model_name(i));
    return compare_words(model_name(i), thing, found->names[i].words, size);
}

static const char *compare_slot(nvh_heap *heap, const struct found *found,
                                const struct state *state, unsigned i)
{
    const struct thing *thing = state->slots[i].thing;
    uint64_t offset = state->slots[i].offset;
    if (found->near[i] != offset || found->far[i] != (state->slots[i].mirrored ? offset : 0))
        return say("the links of slot %u are %#zx and %#zx, for a block at %#zx", i, found->near[i],
                   found->far[i], offset);
    if (!thing)
        return NULL;
    struct block block;
    if (heap_find(heap->heap, offset, &block) || block.offset != offset ||
        block.size != round_up(thing->now->size, LINE_SIZE))
        return say("the link of slot %u dangles", i);
    return compare_words("a block", thing, word_at(heap->heap, offset), thing->now->size);
}

static const char *compare(nvh_heap *heap, const struct found *found, const struct state *state)
{
    if (found->directory != state->directory || found->near_table != state->near_table ||
        found->far_table != state->far_table)
        return "the directory or a table of links is missing, or there too soon";
    const char *wrong = NULL;
    for (unsigned i = 0; !wrong && i < NAMES; i++)
        wrong = compare_name(found, state, i);
    for (unsigned i = 0; !wrong && i < SLOTS; i++)
        wrong = compare_slot(heap, found, state, i);
    return wrong;
}

static uint64_t count_backing_files(nvh_heap *heap)
{
    DIR *stream = fdopendir(openat(heap_directory(heap->heap), OBJECTS_DIRECTORY, O_RDONLY));
    CHECK(stream);
    uint64_t count = 0;
    for (const struct dirent *entry; (entry = readdir(stream));)
        count += entry->d_name[0] != '.';
    CHECK_OK(closedir(stream));
    return count;
}

static const char *find_leak(nvh_heap *heap, const struct found *found)
{
    uint64_t linked = 0;
    for (unsigned i = 0; i < SLOTS; i++)
        linked += found->near[i] != 0;
    if (count_blocks(heap->heap) != linked)
        return "a block has leaked";
    if (!heap_writable(heap->heap))
        return NULL;

    struct objtable_usage usage;
    CHECK_OK(objtable_usage(heap->table, &usage));
    if (usage.objects != found->objects)
        return say("there are %zu objects, and %zu have names", usage.objects, found->objects);
    CHECK_OK(heap_flush(heap->heap));
    return count_backing_files(heap) != found->backing_files ? "a backing file has leaked" : NULL;
}

bool workload_heap_is_made(void)
{
    return model_now()->far_table;
}

/* If no state matches, the complaint is against the oldest. */
const char *workload_judge(nvh_heap *heap)
{
    struct found found;
    read_heap(heap, &found);
    const char *wrong = "";
    for (size_t i = state_count; wrong && i--;)
        wrong = compare(heap, &found, &states[i]);
    for (unsigned i = 0; i < NAMES; i++)
        free(found.names[i].words);
    return wrong ? wrong : find_leak(heap, &found);
}
