/* space_private.h: what the streams and move.c ask of space.c, and what the runs tell it. */
#pragma once
#include "fs/store/estimate.h"
#include "fs/store/space.h"

/* What is known of the disks' room beyond their last measurement. */
struct space_ledger;

int space_ledger_new(struct space_ledger **out);
/* It needs no lock, and accepts NULL. */
void space_ledger_free(struct space_ledger *ledger);

/* Each run is reported in these three steps. The bytes are those on each member in `disks`. */
void space_note_run_opened(struct store *store, uint64_t disks, uint64_t reserved_bytes);
void space_note_run_sealed(struct store *store, uint64_t disks, uint64_t reserved_bytes,
                           uint64_t shard_bytes);
void space_note_run_written(struct store *store, uint64_t disks, uint64_t shard_bytes);
/* Reports that a member has refused a write with -ENOSPC. It then counts as full for a while, since
 * a quota refuses writes while the filesystem still shows room. */
void space_note_refusal(struct store *store, unsigned slot);

/* Estimates the room without the runs that are in memory. Those may already have landed, and to
 * count them twice would make a whole reserve look spent. */
void space_estimate_for_move(const struct store *store, struct estimate *out);

struct segment_plan {
    struct stripe_shape shape;
    uint8_t slots[MAX_WIDTH]; /* the member for each column */
    unsigned row_limit;       /* the rows that the segment may grow to */
};

/* Chooses the disks and the shape of a new segment. `rotation` must differ from one segment to the
 * next, so that equal disks take turns, and so does the parity. Returns -ENOSPC if too few disks
 * have room, or if the segment would be narrow only because of a stale estimate. */
int space_plan_segment(struct store *store, struct stream_rules rules, uint64_t rotation,
                       struct segment_plan *plan);
/* Returns how many more rows fit on all the disks of a segment's complete columns. */
unsigned space_rows_left(struct store *store, struct stream_rules rules,
                         const struct segment *segment);
