/* segments.h: the records of segments, and a summary of where they lie. A function that looks for a
 * segment returns -ENOENT if there is none. meta.h has the locking and the other errors. */
#pragma once
#include "fs/members/margin.h"
#include "fs/meta/meta.h"

enum {
    MAX_RUNS = 1000, /* in one segment */
    FULL_FILL = 1000 /* the `fill` of a segment with no waste */
};

/* These numbers are stored, and are written out in the SQL. */
enum segment_state {
    SEGMENT_OPEN = 0,   /* more runs may be appended */
    SEGMENT_CLOSED = 1, /* its length is final */
    SEGMENT_DEAD = 2    /* no extent names it, and its shards are to be deleted */
};

struct stripe_shape {
    enum code_kind code;
    unsigned width, parity, rows;
};

struct segment_record {
    uint64_t id;
    uint64_t salt; /* seeds the checksums of its sectors */
    struct stripe_shape shape;
    uint8_t slots[MAX_WIDTH]; /* the member that holds each column */
    uint32_t incomplete;      /* a bit for each column that is known to lack sectors */
    uint32_t damaged;         /* a bit for each column that has bad sectors, or may have */
    enum segment_state state;
    enum segment_health health;
    bool shared; /* extents may overlap in it */
    uint64_t live_bytes;
    unsigned fill;                   /* live bytes in each thousand that its rows could hold */
    int64_t written_at, verified_at; /* seconds since 1970 */
    uint64_t verified_pass;          /* the SCRUB_PASS of the last repair that visited it */
    unsigned run_count;
    uint16_t run_rows[MAX_RUNS];
};

int segments_load(struct meta *meta, uint64_t id, struct segment_record *out);
/* Adds or changes the record. A change may leave the salt and shape as they were first saved. */
int segments_save(struct meta *meta, const struct segment_record *segment);
int segments_delete(struct meta *meta, uint64_t id);
/* Gives the lowest id from `from` on. */
int segments_next(struct meta *meta, uint64_t from, uint64_t *id);
/* Does the same among the segments that are open or dead. */
int segments_next_open_or_dead(struct meta *meta, uint64_t from, uint64_t *id);
/* Gives up to `limit` closed segments with no loss, emptiest first. Returns how many, or a negative
 * error. */
int segments_emptiest(struct meta *meta, uint64_t *ids, int limit);

/* A count of the segments with each placement tells how safe the pool is, without reading every
 * segment. */

/* Adds `change` to the count of segments with that placement, and deletes a count of zero. */
int placements_adjust(struct meta *meta, const struct placement *placement, int change);
/* The visitor borrows the placement, and may not call placements_list. */
typedef void placement_visitor(void *context, const struct placement *placement, uint64_t segments);
int placements_list(struct meta *meta, placement_visitor *visit, void *context);
