/* segment.h: segments in memory. segment.c opens with their states and rules. */
#pragma once
#include "fs/base/hash_table.h"
#include "fs/store/coder.h"
#include "fs/store/geometry.h"
#include "fs/store/shard_name.h"

struct store;

/* The pool lock guards a segment. Its id, salt, shape and coder never change, so whoever has pinned
 * it may read those without the lock. Within this folder only segment.c changes a field. */
struct segment {
    struct segment_record record; /* whoever changes it must call segment_changed */
    const struct coder *coder;
    unsigned rows, sectors;              /* of all its sealed runs; only data sectors count */
    unsigned written_runs, written_rows; /* of the runs whose writes have returned */
    bool active;                         /* it is open, or has runs that no root names yet */

    /* The other files of this folder may read these. */
    bool write_failed;  /* a write has cost it a column since it was made */
    uint64_t last_run;  /* the number under which its newest run was sealed */
    unsigned expecting; /* how many relocations have yet to point extents at it */
    struct segment *next_active;

    /* Private to segment.c. */
    struct hash_link link;
    atomic_uint pins;
    bool dirty; /* its record has changed since it was saved */
    struct segment *next_dirty;
    bool needs_recount;         /* its live bytes must be counted from the extents */
    bool needs_rescue;          /* a write has failed, and no commit has been told yet */
    struct placement placement; /* as it was when it was last loaded or saved */
    bool counted;               /* the summary of placements counts it under `placement` */
    unsigned reap_attempts;
};

/* Pins a segment, which keeps it in memory and keeps its shards on the disks. Returns -ENOENT if it
 * does not exist, and -EIO if its record makes no sense. A failure leaves `*out` alone. */
int segment_get(struct store *store, uint64_t id, struct segment **out);
/* Unpins a segment. It needs no lock, and accepts NULL. */
void segment_put(struct segment *segment);
/* Pins the first segment that is not dead from the id `*cursor` on, and moves the cursor past it.
 * Returns -ENOENT at the end. */
int segment_next(struct store *store, uint64_t *cursor, struct segment **out);
/* Has the record saved by the next checkpoint, and keeps it in memory until it is saved. */
void segment_changed(struct store *store, struct segment *segment);
/* Gives a column to another member, which must already hold it durably. */
void segment_move_column(struct store *store, struct segment *segment, unsigned column,
                         unsigned slot);

/* Records that a member's column may have bad sectors. It does nothing if the member has none. */
void segment_doubt_member(struct store *store, struct segment *segment, unsigned slot);

/* Keeps a pinned segment from dying while it holds copies that no extent names yet. Each call of
 * the first must be matched by one of the second. */
void segment_expect_extents(struct segment *segment);
void segment_stop_expecting(struct store *store, struct segment *segment);

/* Returns the placement that the record has now, which may not have been saved yet. */
struct placement segment_placement(const struct segment *segment);
/* Returns the set of columns that have bad sectors, or may have. */
uint32_t segment_damaged_columns(const struct segment *segment);
/* Returns the set of members that hold its columns. */
uint64_t segment_disks(const struct segment *segment);
/* Returns the payload that its rows would hold if no run were short. */
uint64_t segment_capacity_bytes(const struct segment *segment);
/* Returns the set of columns that are incomplete, or on a member that is not in `working`. */
uint32_t segment_lacking(const struct segment *segment, uint64_t working);
