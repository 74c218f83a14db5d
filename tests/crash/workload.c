/* The workload: a library process and a daemon, as two handles on one heap. Each operation enters
 * its result in the model first, then acts, then acknowledges what has been promised. */
#include <pthread.h>

#include "heap/log.h"
#include "lib/handle.h"
#include "tests/c/heap_support.h"
#include "tests/crash/model.h"
#include "tests/crash/rig.h"

const char *workload_operation;

static const char *heap_directory_path;
static uint64_t dice, huge_one_in;
static nvh_heap *library, *daemon_side;
static struct objtable *table; /* the daemon's */
static uint64_t *near, *far;

static uint64_t roll(uint64_t sides)
{
    return next_random(&dice) % sides;
}

static uint64_t roll_seed(void)
{
    return next_random(&dice) | 1;
}

/* Whole words, in every class and on both sides of each threshold. */
static uint64_t roll_size(bool huge)
{
    static const uint64_t limits[] = {64, 64, 500, 500, 2000, 9000, 9000, 40000, 70000, 150000};
    if (huge && roll(huge_one_in) == 0)
        return LARGE_MAX + 8 + roll(1000) * 8;
    return 8 + roll(limits[roll(COUNT_OF(limits))] / 8) * 8;
}

/* A name that is in use, or not, or NAMES if there is none. */
static unsigned pick_name(bool used)
{
    unsigned start = (unsigned)roll(NAMES);
    for (unsigned i = 0; i < NAMES; i++)
        if ((model_now()->names[(start + i) % NAMES].thing != NULL) == used)
            return (start + i) % NAMES;
    return NAMES;
}

static unsigned pick_slot(bool used)
{
    unsigned start = (unsigned)roll(SLOTS);
    for (unsigned i = 0; i < SLOTS; i++)
        if ((model_now()->slots[(start + i) % SLOTS].thing != NULL) == used)
            return (start + i) % SLOTS;
    return SLOTS;
}

static struct thing *thing_named(unsigned name)
{
    return name < NAMES ? model_now()->names[name].thing : NULL;
}

static struct object_info info_of(const char *path)
{
    struct object_info info;
    CHECK_OK(objtable_resolve(table, path, &info));
    return info;
}

static uint64_t parent_of(unsigned name)
{
    return strchr(model_name(name), '/') ? info_of(DIRECTORY).id : OBJECT_ROOT;
}

static const char *leaf_of(unsigned name)
{
    const char *slash = strchr(model_name(name), '/');
    return slash ? slash + 1 : model_name(name);
}

static struct thing *model_create(unsigned name, uint64_t size)
{
    struct state *state = model_next();
    state->names[name].size = size;
    state->names[name].attribute = 0;
    return state->names[name].thing = thing_create(size, 0);
}

static void model_resize(struct thing *thing, uint64_t size, uint64_t offset, uint64_t length,
                         uint64_t seed)
{
    struct state *state = model_next();
    thing_change(thing, size, offset, length, seed);
    thing->loose |= size > OBJECT_PACKED_MAX && !thing->fixed;
    for (unsigned i = 0; i < NAMES; i++)
        if (state->names[i].thing == thing)
            state->names[i].size = size;
}

/* ---- The library */

static void open_handles(void)
{
    CHECK_OK(nvh_open(heap_directory_path, NVH_CREATE, &library));
    CHECK_OK(nvh_open(heap_directory_path, 0, &daemon_side));
    table = daemon_side->table;
    if (model_now()->far_table) {
        CHECK_OK(nvh_lookup(library, NEAR_TABLE, (void **)&near, NULL));
        CHECK_OK(nvh_lookup(library, FAR_TABLE, (void **)&far, NULL));
    }
}

static void library_create(void)
{
    static const unsigned flags[] = {0, 0, NVH_PACKED, NVH_MAPPABLE};
    unsigned name = pick_name(false);
    if (name == NAMES)
        return;
    uint64_t size = roll_size(true);
    model_create(name, size)->fixed = true;
    void *data;
    CHECK_OK(nvh_create(library, model_name(name), size, flags[roll(COUNT_OF(flags))], &data));
    model_acknowledge();
    CHECK_OK(nvh_release(library, data));
}

static void library_remove(void)
{
    unsigned name = pick_name(true);
    if (name == NAMES)
        return;
    model_next()->names[name].thing = NULL;
    CHECK_OK(nvh_remove(library, model_name(name)));
    model_acknowledge();
}

static void store_and_persist(struct thing *thing, char *data)
{
    uint64_t size = thing->now->size;
    uint64_t offset = roll(size / 8) * 8;
    uint64_t length = roll_size(false);
    length = length < size - offset ? length : size - offset;
    thing_change(thing, size, offset, length, roll_seed());
    memcpy(data + offset, thing->now->words + offset / 8, length);
    rig_sample();
    if (roll(4)) {
        CHECK_OK(nvh_persist(library, data + offset, length));
        thing_acknowledge_range(thing, offset, length);
    }
}

static void library_store(void)
{
    unsigned name = pick_name(true);
    struct thing *thing = thing_named(name);
    if (!thing || !thing->now->size)
        return;
    void *data;
    size_t size;
    CHECK_OK(nvh_lookup(library, model_name(name), &data, &size));
    CHECK_EQ(size, thing->now->size);
    if (!thing->fixed) {
        thing->fixed = true;
        thing->loose = false;
        model_acknowledge(); /* its size is now fixed, durably */
    }
    store_and_persist(thing, data);
    CHECK_OK(nvh_release(library, data));
}

static void block_activate(void)
{
    unsigned slot = pick_slot(false);
    if (slot == SLOTS)
        return;
    struct thing *thing = thing_create(roll_size(true), roll_seed());
    void *block;
    CHECK_OK(nvh_reserve(library, thing->now->size, &block));
    memcpy(block, thing->now->words, thing->now->size);
    if (roll(8) == 0) {
        CHECK_OK(nvh_cancel(library, block));
        return;
    }

    struct state *state = model_next();
    state->slots[slot].thing = thing;
    state->slots[slot].offset = handle_offset(library, block);
    state->slots[slot].mirrored = roll(2);
    CHECK_OK(nvh_activate(library, block, &near[slot], block,
                          state->slots[slot].mirrored ? &far[slot] : NULL, block));
    model_acknowledge();
}

static void *model_free(unsigned slot)
{
    struct state *state = model_next();
    void *block = library->base + state->slots[slot].offset;
    memset(&state->slots[slot], 0, sizeof state->slots[slot]);
    return block;
}

static void block_free(void)
{
    unsigned slot = pick_slot(true);
    if (slot == SLOTS)
        return;
    uint64_t *mirror = model_now()->slots[slot].mirrored ? &far[slot] : NULL;
    CHECK_OK(nvh_free(library, model_free(slot), &near[slot], NULL, mirror, NULL));
    model_acknowledge();
}

static void block_store(void)
{
    unsigned slot = pick_slot(true);
    if (slot < SLOTS)
        store_and_persist(model_now()->slots[slot].thing,
                          library->base + model_now()->slots[slot].offset);
}

/* A raw store over a logged link, synced by the library or through a direct mapping. */
static void flip_mirror(bool direct)
{
    unsigned slot = pick_slot(true);
    if (slot == SLOTS)
        return;
    CHECK_OK(nvh_sync(library));
    model_acknowledge();
    struct object_info info = info_of(FAR_TABLE);
    if (direct) {
        CHECK_OK(objtable_pin(table, info.id, NULL));
        CHECK(objtable_expose(table, info.id, true) >= 0);
    }

    struct state *state = model_next();
    state->slots[slot].mirrored ^= true;
    far[slot] = state->slots[slot].mirrored ? state->slots[slot].offset : 0;
    if (direct)
        rig_direct_sync(info.file);
    else
        CHECK_OK(nvh_persist(library, &far[slot], sizeof *far));
    model_acknowledge();
    if (direct)
        CHECK_OK(objtable_unpin(table, info.id));
}

static void link_store(void)
{
    flip_mirror(false);
}

static void link_store_direct(void)
{
    flip_mirror(true);
}

/* ---- The daemon */

static void file_create(void)
{
    unsigned name = pick_name(false);
    if (name == NAMES)
        return;
    struct object_spec spec = {.mode = S_IFREG | 0600, .mappable = roll(3) == 0};
    model_create(name, 0)->loose = spec.mappable;
    CHECK_OK(objtable_create(table, parent_of(name), leaf_of(name), &spec, NULL));
}

static void file_write(void)
{
    unsigned name = pick_name(true);
    struct thing *thing = thing_named(name);
    if (!thing)
        return;
    uint64_t size = thing->now->size;
    uint64_t offset = roll(2) ? size : roll(size / 8 + 100) * 8;
    uint64_t length = roll_size(false);
    if (thing->fixed) {
        offset = roll(size / 8) * 8;
        length = length < size - offset ? length : size - offset;
    }
    uint64_t id = info_of(model_name(name)).id;
    CHECK_OK(objtable_pin(table, id, NULL));
    model_resize(thing, offset + length > size ? offset + length : size, offset, length,
                 roll_seed());
    CHECK_OK(objtable_write(table, id, thing->now->words + offset / 8, length, offset));
    if (roll(3) == 0) {
        CHECK_OK(objtable_sync(table, id));
        model_acknowledge();
        thing_acknowledge(thing);
    }
    CHECK_OK(objtable_unpin(table, id));
}

static void file_resize(void)
{
    unsigned name = pick_name(true);
    struct thing *thing = thing_named(name);
    if (!thing || thing->fixed)
        return;
    uint64_t size = roll(4) ? roll_size(false) : 0;
    model_resize(thing, size, 0, 0, 0);
    CHECK_OK(objtable_resize(table, info_of(model_name(name)).id, size, roll(2), NULL));
}

/* Opens a file direct, sizes it, stores to it and calls msync, which promises its name too. */
static void file_map_direct(void)
{
    unsigned name = pick_name(true);
    struct thing *thing = thing_named(name);
    if (!thing || thing->fixed)
        return;
    struct object_info info = info_of(model_name(name));
    thing->loose = true;
    CHECK_OK(objtable_pin(table, info.id, NULL));
    if (!(info.flags & OBJECT_MAPPABLE))
        CHECK_OK(objtable_move_out(table, info.id, &info));
    int fd = objtable_expose(table, info.id, true);
    CHECK(fd >= 0);

    uint64_t size = roll_size(false);
    model_resize(thing, size, 0, 0, 0);
    CHECK_OK(objtable_resize(table, info.id, size, false, NULL));
    thing_change(thing, size, 0, size, roll_seed());
    CHECK_EQ(pwrite(fd, thing->now->words, size, 0), size);
    rig_direct_sync(info.file);
    model_acknowledge();
    thing_acknowledge(thing);
    CHECK_OK(objtable_unpin(table, info.id));
}

static void file_rename(void)
{
    unsigned from = pick_name(true);
    unsigned to = (unsigned)roll(NAMES);
    if (from == NAMES || thing_named(from) == thing_named(to))
        return;
    bool exchange = thing_named(to) && roll(3) == 0;
    struct state before = *model_now();
    struct state *state = model_next();
    state->names[to] = before.names[from];
    state->names[from] = before.names[to];
    if (!exchange)
        state->names[from].thing = NULL;
    CHECK_OK(objtable_rename(table, parent_of(from), leaf_of(from), parent_of(to), leaf_of(to),
                             exchange ? RENAME_EXCHANGE : 0));
}

static void file_link(void)
{
    unsigned from = pick_name(true);
    unsigned to = pick_name(false);
    if (from == NAMES || to == NAMES)
        return;
    struct state *state = model_next();
    state->names[to] = state->names[from];
    CHECK_OK(objtable_link(table, info_of(model_name(from)).id, parent_of(to), leaf_of(to), NULL));
}

static void file_unlink(void)
{
    unsigned name = pick_name(true);
    if (name == NAMES)
        return;
    uint64_t id = info_of(model_name(name)).id;
    bool open = roll(2);
    if (open)
        CHECK_OK(objtable_pin(table, id, NULL));
    model_next()->names[name].thing = NULL;
    CHECK_OK(objtable_unlink(table, parent_of(name), leaf_of(name), false, NULL));
    if (open) {
        CHECK_OK(heap_flush(daemon_side->heap));
        model_acknowledge();
        CHECK_OK(objtable_unpin(table, id));
    }
}

static void file_attribute(void)
{
    unsigned name = pick_name(true);
    struct thing *thing = thing_named(name);
    if (!thing)
        return;
    uint64_t value = roll_seed();
    struct state *state = model_next();
    for (unsigned i = 0; i < NAMES; i++)
        if (state->names[i].thing == thing)
            state->names[i].attribute = value;
    CHECK_OK(
        objtable_setxattr(table, info_of(model_name(name)).id, "user.a", &value, sizeof value, 0));
}

static void daemon_idle(void)
{
    CHECK_OK(heap_trim(daemon_side->heap));
    model_acknowledge();
    CHECK_OK(heap_trim(library->heap));
    rig_pass_time(300);
}

/* ---- Ends */

static void close_handles(void)
{
    CHECK_OK(heap_sync_all(daemon_side->heap)); /* as an unmount does */
    model_acknowledge();
    for (unsigned i = 0; i < NAMES; i++)
        if (thing_named(i))
            thing_acknowledge(thing_named(i));
    for (unsigned i = 0; i < SLOTS; i++)
        if (model_now()->slots[i].thing)
            thing_acknowledge(model_now()->slots[i].thing);
    CHECK_OK(nvh_close(daemon_side));
    CHECK_OK(nvh_close(library));
    rig_crash_point(true);
}

static void reopen(void)
{
    close_handles();
    open_handles();
}

/* Drops a handle as the death of its process would. The table's memory is kept reachable. */
static void abandon(nvh_heap *handle)
{
    static nvh_heap **volatile graveyard;
    static size_t count;
    graveyard = realloc(graveyard, ++count * sizeof(nvh_heap *));
    CHECK(graveyard);
    graveyard[count - 1] = handle;
    handle->heap->attached = false;
    CHECK_OK(heap_close(handle->heap));
}

/* Unsynced writes stay in the page cache, where a later power cut still finds them. */
static void kill_all(void)
{
    abandon(daemon_side);
    abandon(library);
    open_handles();
}

struct victim {
    nvh_heap *handle;
    uint64_t offset, link;
};

static void *free_and_die(void *argument)
{
    const struct victim *victim = argument;
    rig_die_at_next_sync();
    CHECK_OK(free_block(victim->handle->heap, victim->offset, victim->link));
    return NULL;
}

/* A third process dies with its record written and not synced, and a survivor finishes it. */
static void kill_in_commit(void)
{
    unsigned slot = pick_slot(true);
    if (slot == SLOTS || model_now()->slots[slot].mirrored)
        return;
    struct victim victim = {.link = handle_offset(library, &near[slot])};
    CHECK_OK(nvh_open(heap_directory_path, 0, &victim.handle));
    int checkpointed = log_checkpoint(library->heap, library->heap->shared->epoch);
    CHECK(checkpointed >= 0); /* so that the victim's first sync is its commit */
    victim.offset = handle_offset(library, model_free(slot));
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, free_and_die, &victim));
    CHECK_OK(pthread_join(thread, NULL));
    abandon(victim.handle);
    CHECK_OK(nvh_sync(library));
    model_acknowledge();
}

/* ---- The mix */

static const struct operation {
    const char *name;
    void (*run)(void);
    unsigned weight;
} mix[] = {
    {"create", library_create, 4}, {"remove", library_remove, 2},
    {"store", library_store, 4},   {"activate", block_activate, 8},
    {"free", block_free, 6},       {"store-block", block_store, 3},
    {"store-link", link_store, 2}, {"store-link-direct", link_store_direct, 1},
    {"touch", file_create, 5},     {"write", file_write, 10},
    {"resize", file_resize, 3},    {"map-direct", file_map_direct, 2},
    {"rename", file_rename, 3},    {"link", file_link, 1},
    {"unlink", file_unlink, 4},    {"attribute", file_attribute, 2},
    {"idle", daemon_idle, 1},      {"reopen", reopen, 1},
    {"kill", kill_all, 2},         {"kill-in-commit", kill_in_commit, 2},
};

static void set_up(void)
{
    workload_operation = "set-up";
    open_handles();
    model_next()->directory = true;
    CHECK_OK(objtable_create(table, OBJECT_ROOT, DIRECTORY,
                             &(struct object_spec){.mode = S_IFDIR | 0700}, NULL));
    model_next()->near_table = true;
    CHECK_OK(nvh_create(library, NEAR_TABLE, SLOTS * sizeof *near, NVH_PACKED, (void **)&near));
    model_acknowledge();
    model_next()->far_table = true;
    CHECK_OK(nvh_create(library, FAR_TABLE, SLOTS * sizeof *far, NVH_MAPPABLE, (void **)&far));
    model_acknowledge();
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    heap_directory_path = path;
    dice = seed;
    model_reset();

    /* Each seed leaves some operations out, so that their checkpoints hide nothing. */
    unsigned weights[COUNT_OF(mix)];
    unsigned total = 0;
    for (size_t i = 0; i < COUNT_OF(mix); i++)
        total += weights[i] = roll(4) ? mix[i].weight : 0;
    CHECK(total);
    huge_one_in = roll(4) ? 40 : 3;

    set_up();
    while (operations--) {
        size_t i = 0;
        for (uint64_t pick = roll(total); pick >= weights[i]; i++)
            pick -= weights[i];
        workload_operation = mix[i].name;
        mix[i].run();
        rig_crash_point(false);
        rig_pass_time((unsigned)roll(60));
    }
    workload_operation = "close";
    close_handles();
}
