/* The fixes that need new blocks. The passes have made the allocator's records sound, so the heap's
 * own allocator can be used on the image. */
#include <inttypes.h>
#include <stdio.h>

#include "cli/fsck/typed.h"
#include "heap/change.h"

/* New nodes are left some room, so that the next insertions do not each split one. */
#define NODE_FILL (INDEX_NODE_ITEMS * 5 / 6)

/* Returns a zeroed block, or 0 once there is an error. */
static uint64_t allocate(struct check *check, enum block_kind kind, uint64_t size)
{
    if (check->error)
        return 0;
    struct change change;
    uint64_t offset = 0;
    change_begin(&change, check->heap);
    change_allocate(&change, kind, size, &offset);
    check->error = change_commit(&change, COMMIT_DURABLE);
    if (check->error)
        return 0;

    image_extend(check, round_up(offset + size, CHUNK_SIZE) / CHUNK_SIZE);
    if (!image_is_zero(check, offset, size))
        memset(image_at(check, offset), 0, size);
    return offset;
}

static void place_headers(struct check *check)
{
    for (size_t i = 0; i < check->survey.new_headers.count; i++) {
        const struct new_header *wanted = &check->survey.new_headers.items[i];
        struct object *object = object_find(check, wanted->id);
        struct object_entry *entry = object_entry(check, object);
        uint64_t size = packed_size(entry);
        entry->capacity = round_up(size, LINE_SIZE);
        entry->header =
            allocate(check, KIND_OBJECT, sizeof(struct object_header) + entry->capacity);
        if (!entry->header)
            return;
        if (wanted->data)
            memcpy(image_at(check, entry->header + sizeof(struct object_header)), wanted->data,
                   size);
        object->has_header = true;
        object_seal(check, object);
    }
}

static void place_entries(struct check *check)
{
    for (size_t i = 0; i < check->survey.new_entries.count; i++) {
        const struct object_entry *entry = &check->survey.new_entries.items[i];
        uint64_t offset = allocate(check, KIND_ENTRY, sizeof(*entry));
        if (!offset)
            return;
        struct object *object = object_find(check, entry->id);
        memcpy(image_at(check, offset), entry, sizeof(*entry));
        object->entry = offset;
        object->unplaced = false;
        object_seal(check, object);

        struct index_item item = {{KEY_WINDOW, -entry->address}, offset};
        if (entry->address)
            (void)PUSH(check, check->survey.items, item);
    }
}

static int compare_names(const void *left, const void *right)
{
    const struct name_record *one = left, *other = right;
    return one->owner != other->owner ? ORDER(one->owner, other->owner)
                                      : ORDER(one->position, other->position);
}

/* A new name shares its hash with no old one, but it may with another new one. */
static void place_names(struct check *check)
{
    struct new_name *names = check->survey.new_names.items;
    ARRAY_SORT(check->survey.new_names, compare_names);
    for (size_t i = 0; i < check->survey.new_names.count; i++) {
        struct name_record *record = &names[i].record;
        if (i && compare_names(record, &names[i - 1].record) <= 0)
            record->position = names[i - 1].record.position + 1;
        uint64_t offset = allocate(check, KIND_NAME, sizeof(*names));
        if (!offset)
            return;
        memcpy(image_at(check, offset), &names[i], sizeof(*record) + record->name_length);
        name_record_seal(image_at(check, offset), KIND_NAME, check->seed, offset);
        struct index_item item = {{record->owner, record->position}, offset};
        (void)PUSH(check, check->survey.items, item);
    }
}

/* The node being filled at each level of a new index. */
struct builder {
    struct index_node nodes[INDEX_MAX_LEVELS];
    uint32_t top;
};

static void store_node(struct check *check, struct index_node *node, uint32_t level,
                       uint64_t offset)
{
    node->level = level;
    index_node_seal(node, check->seed, offset);
    memcpy(image_at(check, offset), node, sizeof(*node));
}

/* Stores a level's node, and enters it in the one above, which may then be full in turn. */
static void close_node(struct check *check, struct builder *builder, uint32_t level)
{
    do {
        struct index_node *node = &builder->nodes[level], *parent = node + 1;
        uint64_t offset = allocate(check, KIND_INDEX, sizeof(*node));
        if (!offset)
            return;
        store_node(check, node, level++, offset);
        parent->items[parent->count++] = (struct index_item){node->items[0].key, offset};
        memset(node, 0, sizeof(*node));
        builder->top = larger(level, builder->top);
    } while (builder->nodes[level].count == NODE_FILL);
}

static struct index_item with_hint(struct check *check, struct index_item item)
{
    if (key_is_link(item.key)) {
        const struct name_record *record = image_at(check, item.value);
        const struct object *object = object_find(check, record->object);
        item.value = link_value(item.value, object ? object->entry : 0);
    }
    return item;
}

static void build_index(struct check *check)
{
    struct builder builder = {0};
    struct index_node *leaf = &builder.nodes[0];
    size_t count = items_wanted(check);
    items_sort(check);
    for (size_t i = 0; i < count && !check->error; i++) {
        if (leaf->count == NODE_FILL && check_progress(check, i, count))
            close_node(check, &builder, 0);
        leaf->items[leaf->count++] = with_hint(check, item_wanted(check, i));
    }
    for (uint32_t level = 0; level < builder.top; level++) {
        if (builder.nodes[level].count)
            close_node(check, &builder, level);
    }
    store_node(check, &builder.nodes[builder.top], builder.top, INDEX_ROOT_OFFSET);
}

static void place_roots(struct check *check)
{
    for (size_t i = 0; i < check->survey.new_roots.count; i++) {
        struct typed target = prefix_load(check, check->survey.new_roots.items[i]);
        char name[sizeof "lost+found/" + 2 * sizeof target.serial];
        snprintf(name, sizeof name, "lost+found/%016" PRIx64, target.serial);
        struct typed typed = {.state = TYPED_ROOT,
                              .type = name_hash(name),
                              .size = sizeof(struct root_record) + sizeof name};
        typed.offset = allocate(check, KIND_TYPED, PREFIX_SIZE + typed.size);
        if (!typed.offset)
            return;
        struct root_record *root = image_at(check, typed_data(&typed));
        root->target = typed_data(&target);
        memcpy(root->name, name, sizeof name);
        typed_record_seal(&typed, root, check->seed);
        prefix_enlist(check, &typed);
    }
}

static void free_node(struct check *check, const struct block *block, void *argument)
{
    (void)argument;
    block_free(check, KIND_INDEX, block->offset);
}

/* The old index goes before the allocator first looks at the image. */
void mend(struct check *check)
{
    if (check->survey.index_stale)
        blocks_visit(check, KIND_INDEX, free_node, NULL);
    place_headers(check);
    place_entries(check);
    place_names(check);
    place_roots(check);
    if (check->survey.index_stale && !check->error)
        build_index(check);
}
