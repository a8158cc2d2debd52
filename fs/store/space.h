/* space.h: how much fits, and the reserves that let a full pool delete, clean and commit. */
#pragma once
#include "fs/store/store.h"

/* Asks the disks for their free space, which also notices a dead filesystem. It does not wait long
 * for any of them. Waits. */
void space_measure(struct store *store);
/* Asks the disks for their free space, unless that was done a moment ago. Returns whether it asked.
 * Waits. */
bool space_measure_if_stale(struct store *store);
/* Call it after a commit, when nothing is in flight. A user's data leaves out a disk for lack of
 * room only once this has found it nearly full. Waits. */
void space_measure_at_rest(struct store *store);

struct space_totals {
    uint64_t limit_bytes;   /* of live data */
    uint64_t clean_bytes;   /* what fits before anything is cleaned */
    uint64_t segment_bytes; /* the payload of a typical new segment */
    uint64_t usable, full;  /* members that may take new data; those of them that have no room */
    uint64_t metadata_low;  /* members whose metadata has run out of room to grow */
    uint64_t filled_from_outside; /* members that something else has filled */
};

struct space_totals space_totals(struct store *store);
/* The payload that the cleaner can write before it frees anything. */
uint64_t space_for_cleaner(struct store *store, struct stream_rules rules);
/* Tells whether rewriting a segment would widen or narrow it, or even out the disks. */
bool space_has_better_place(struct store *store, const struct segment *segment);
/* The payload that fits if all of the pool's data were written again in `shape`, off some members.
 */
uint64_t space_if_rewritten(struct store *store, const struct pool_shape *shape, uint64_t without);
/* What a directory could hold of a member's shards, with the reserves that it would keep. */
uint64_t space_for_shards(struct store *store, struct disk *disk);
/* The payload of a new pool on these members, which need no store yet. */
uint64_t space_of_new_pool(const struct members *members);

#define SMALLEST_DISK_BYTES (8 * MIB)
