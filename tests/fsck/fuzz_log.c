/* Fuzzes the replay of a forged log: by a reader, and then by a writer or a repair.
 * An input is a byte of settings and then records of one entry each. */
#include "heap/log.h"
#include "tests/fsck/fuzz.h"

#define EPOCH 1000
#define RECORDS_MAX 32
#define BYTES_MAX 256

struct forgery {
    uint8_t type, value, lane, durable;
    uint8_t record_type, record_number; /* the target is near this record */
    uint8_t aim : 3, unsealed : 5;
    uint8_t filling;
    uint32_t count, target;
};

static uint64_t target_of(const struct forgery *forgery)
{
    uint64_t offset = fuzz_pick(forgery->record_type, forgery->record_number)->offset;
    const uint64_t targets[] = {offset,
                                offset + forgery->target % BLOCK_SIZE,
                                offset - offset % BLOCK_SIZE,
                                forgery->target % 8,
                                forgery->target % 8 * CHUNK_SIZE,
                                forgery->target % 4096 * BLOCK_SIZE,
                                forgery->target,
                                (uint64_t)forgery->target << forgery->filling % 33};
    return targets[forgery->aim];
}

/* Returns the bytes of the lane that it takes. */
static uint64_t put_record(const char *log, const struct forgery *forgery, uint64_t sequence,
                           uint64_t offset)
{
    struct {
        struct log_record record;
        struct log_entry entry;
        uint64_t bytes[1 + BYTES_MAX / sizeof(uint64_t)];
    } whole = {
        .entry = {.type = forgery->type % (ENTRY_SPILL + 2),
                  .value = forgery->value % 5,
                  .count = forgery->lane >= 240 ? forgery->count : forgery->count % BYTES_MAX,
                  .target = target_of(forgery)}};
    memset(whole.bytes, forgery->filling, sizeof(whole.bytes));
    if (whole.entry.type == ENTRY_FILE_STORE)
        whole.bytes[0] = forgery->value % 8;

    uint64_t length = sizeof(whole.record) + entry_size(&whole.entry);
    whole.record = (struct log_record){.sequence = sequence,
                                       .length = length < sizeof(whole) ? length : sizeof(whole),
                                       .durable = forgery->durable % 16 * LINE_SIZE};
    if (forgery->unsealed != 1)
        whole.record.checksum =
            record_checksum(&whole.record, fuzz_sample.seed, log_position(EPOCH, offset));
    file_put(log, offset, &whole, whole.record.length);
    return record_span(&whole.record);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!size)
        return 0;
    const char *heap = fuzz_begin(), *log = IN_HEAP(heap, LOG_FILE);
    static const enum log_mode modes[] = {LOG_DISK, LOG_DISK, LOG_PMEM, LOG_PROCESS};
    enum log_mode mode = modes[*data % COUNT_OF(modes)];
    uint64_t anchor = anchor_make(fuzz_sample.seed, EPOCH, mode), used[LOG_LANES] = {0};
    file_put(log, 0, &anchor, sizeof(anchor));

    struct forgery forgery;
    for (size_t i = 0; i < (size - 1) / sizeof(forgery) && i < RECORDS_MAX; i++) {
        memcpy(&forgery, data + 1 + i * sizeof(forgery), sizeof(forgery));
        uint32_t lane = forgery.lane % lane_count(mode);
        used[lane] += put_record(log, &forgery, i, lane_start(lane) + used[lane]);
    }
    fuzz_use(heap, HEAP_RDONLY);
    if (*data / COUNT_OF(modes) % 2)
        fuzz_repair(heap);
    else
        fuzz_use(heap, 0);
    return 0;
}
