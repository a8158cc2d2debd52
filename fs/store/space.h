/* space.h: how much fits in a pool, and the reserves that let a full one delete, clean and commit.
 *
 * Every figure is an estimate: each disk's last measurement, less what is about to be written
 * there. "Payload" is bytes of files, after parity and checksums. estimate.h has the reserves. */
#pragma once
#include "fs/store/store.h"

#define SMALLEST_DISK_BYTES (8 * MIB)

/* Asks the disks for their free space, which also notices a dead filesystem. It does not wait long
 * for any of them. Waits. */
void space_measure(struct store *store);
/* Asks the disks for their free space, unless that was done a moment ago. Returns whether it asked.
 * Waits. */
bool space_measure_if_stale(struct store *store);
/* Measures the disks after a commit, when nothing is in flight. A user's data leaves out a disk for
 * lack of room only once this has found it nearly full. Waits. */
void space_measure_at_rest(struct store *store);

struct space_totals {
    uint64_t payload_bytes;   /* of the whole pool, with its segments on the best disks for them */
    uint64_t misplaced_bytes; /* the part of that which fits only once they have moved there */
    uint64_t clean_bytes;     /* the payload that fits before anything is cleaned or moved */
    uint64_t segment_bytes;   /* the payload of a typical new segment */

    /* These are sets of members. */
    uint64_t usable;              /* they may take new data */
    uint64_t full;                /* they are usable, but have no room for users' data */
    uint64_t metadata_low;        /* their metadata has run out of room to grow */
    uint64_t filled_from_outside; /* something other than sdfs has filled them */
};

struct space_totals space_totals(struct store *store);
/* Returns the most live data that a pool with that much payload accepts. */
uint64_t space_less_slack(uint64_t payload_bytes);
/* Returns the clean payload that lets any segment of a pool with that much payload move to other
 * disks without spending a reserve. */
uint64_t space_to_spread_in(uint64_t payload_bytes);
/* Returns the payload that can be written under the rules before anything is freed. */
uint64_t space_for_cleaner(struct store *store, struct stream_rules rules);
/* Tells whether rewriting a segment would widen or narrow it, or even out the disks. */
bool space_has_better_place(struct store *store, const struct segment *segment);
/* Returns the payload that would fit if all of the pool's data were written again in `shape`, and
 * none of it on the members in `without`. */
uint64_t space_if_rewritten(struct store *store, const struct pool_shape *shape, uint64_t without);
/* Returns the bytes of shards that a disk could take if it joined the pool, beside the metadata and
 * its reserve. */
uint64_t space_for_shards(struct store *store, struct disk *disk);
/* Returns the payload of a new pool on these members, which need no store yet. */
uint64_t space_of_new_pool(const struct members *members);
