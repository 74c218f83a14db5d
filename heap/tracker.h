/* The tracker's side of track.h, for a read-only opener that copies the heap.
 *
 * Copy everything. Then call tracker_take and copy what it gives, until it gives nothing. The copy
 * is then the heap as it was when the last byte was read: a record that had begun to be applied by
 * then has ended and made its marks, which were all taken and copied, and no later one shows. */
#ifndef HEAP_TRACKER_H
#define HEAP_TRACKER_H

#include "heap/track.h"

/* The tracker's own copy of the marks. */
struct marks {
    uint32_t grain_order;
    bool everything; /* the heap was recovered, which marks nothing */
    bool created;
    uint64_t examine[TRACK_FILE_WORDS], whole[TRACK_FILE_WORDS], ranges[TRACK_RANGE_WORDS];
};

/* `bytes` is about how much there is to track. EBUSY if there is a tracker already. */
int tracker_begin(struct heap *heap, uint64_t bytes);

/* Lets writers go on, and stop marking. */
void tracker_end(struct heap *heap);

/* Asks for a pause, or ends one. Call it again well within TRACK_PATIENCE_MS to keep it. */
void tracker_pause(struct heap *heap, enum pause pause);

/* Waits for the records under way, and takes all marks. Returns 1 if there were any, 0 if there
 * were none, or an error. */
int tracker_take(struct heap *heap, struct marks *marks);

static inline bool file_is_marked(const uint64_t words[TRACK_FILE_WORDS], uint64_t file)
{
    return words[file / 64 % TRACK_FILE_WORDS] >> file % 64 & 1;
}

/* Finds the first marked range of a file that starts at `*start` or later and before `limit`. */
bool marks_next(const struct marks *marks, uint64_t file, uint64_t limit, uint64_t *start,
                uint64_t *end);

/* Visits the number of each backing file that there may be, some perhaps twice. */
int tracker_visit_files(struct heap *heap, int (*visit)(uint64_t file, void *argument),
                        void *argument);

/* Whether this opener sees more than the file holds, since it replayed the log into its own memory.
 * Then read MEDIA_CHUNKS at heap_base(), and pass a backing file through heap_file_patch. */
bool tracker_file_is_behind(struct heap *heap, uint64_t file);

#endif
