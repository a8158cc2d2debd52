/* segment.h: segments in memory, and the view of one that is used without the lock. */
#pragma once
#include "codec/sdcode.h"
#include "fs/store/geometry.h"

struct store;

struct coder {
    struct stripe_shape shape;
    struct sd_code *stripe, *row;
    struct coder *next;
};

/* The id, salt, shape and coder never change, and may be read without the lock. */
struct segment {
    struct segment_record record; /* call segment_changed after changing it */
    const struct coder *coder;
    unsigned rows, sectors; /* of all its sealed runs */
    unsigned written_runs, written_rows;

    /* Private to this folder. */
    atomic_uint pins;
    bool dirty, needs_recount;
    bool counted; /* under `placement` */
    struct placement placement;
    bool active;             /* it is open, or has runs that no root names yet */
    bool hurt, needs_rescue; /* a write to it has failed */
    unsigned row_limit, reap_attempts;
    uint64_t last_run;
    struct segment *next_in_bucket, *next_active, *next_dirty;
};

/* Pins the segment, which keeps its files too. Gives -ENOENT if it does not exist. */
int segment_get(struct store *store, uint64_t id, struct segment **out);
/* Needs no lock, and accepts NULL. */
void segment_put(struct segment *segment);
/* The next segment that is alive, from `*cursor` on, which it advances. Gives -ENOENT at the end.
 */
int segment_next(struct store *store, uint64_t *cursor, struct segment **out);
void segment_changed(struct store *store, struct segment *segment);
/* Gives a column to another member, which must already hold it durably. */
void segment_move_column(struct store *store, struct segment *segment, unsigned column,
                         unsigned slot);

uint64_t segment_disks(const struct segment *segment);
uint64_t segment_capacity_bytes(const struct segment *segment);
/* The columns that are incomplete, or on a disk that is not in `working`. */
uint32_t segment_lacking(const struct segment *segment, uint64_t working);
void segment_shard_name(const struct segment_record *record, unsigned column,
                        char name[DISK_NAME_BYTES]);

struct shard_id {
    uint64_t segment, salt;
    unsigned column;
};

/* Returns false unless segment_shard_name could have made the name. */
bool segment_parse_shard_name(const char *name, struct shard_id *out);

/* The disks of a segment at one instant. */
struct segment_view {
    struct store *store;
    struct segment *segment;       /* pinned by whoever made the view */
    struct disk *disks[MAX_WIDTH]; /* NULL where missing */
    uint32_t writable, incomplete;
    uint32_t unanswered; /* missing only because they were late when the pool was opened */
    /* Members that are being replaced, and whose column may have moved without all its sectors. */
    struct disk *predecessors[MAX_DISKS];
    size_t predecessor_count;
};

void segment_view_open(struct store *store, struct segment *segment, struct segment_view *view);
/* Needs no lock. */
void segment_view_close(struct segment_view *view);

/* From index 0 on, gives the disks that may hold sectors which the view's own lack; then NULL. */
struct disk *segment_view_last_resort(const struct segment_view *view, size_t index);
