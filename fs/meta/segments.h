/* segments.h: the records of segments, and a summary of where they lie. What is absent gives
 * -ENOENT. */
#pragma once
#include "fs/meta/meta.h"

enum {
    MAX_RUNS = 1000,
    FULL_FILL = 1000
};

/* These numbers are stored. */
enum segment_state {
    SEGMENT_OPEN = 0,
    SEGMENT_CLOSED = 1,
    SEGMENT_DEAD = 2
};
enum segment_health {
    SEGMENT_SOUND = 0,
    SEGMENT_NEEDS_REPAIR = 1,
    SEGMENT_HAS_LOSS = 2
};

struct stripe_shape {
    enum code_kind code;
    unsigned width, parity, rows;
};

struct segment_record {
    uint64_t id, salt;
    struct stripe_shape shape;
    uint8_t slots[MAX_WIDTH]; /* the member that holds each column */
    uint32_t incomplete;      /* a bit for each column that is known to lack sectors */
    enum segment_state state;
    enum segment_health health;
    bool shared; /* extents may overlap in it */
    uint64_t live_bytes;
    unsigned fill;                   /* live bytes in each thousand that its rows could hold */
    int64_t written_at, verified_at; /* seconds since 1970 */
    uint64_t verified_pass;
    unsigned run_count;
    uint16_t run_rows[MAX_RUNS];
};

int segments_load(struct meta *meta, uint64_t id, struct segment_record *out);
int segments_save(struct meta *meta, const struct segment_record *segment);
int segments_delete(struct meta *meta, uint64_t id);
/* Gives the lowest id from `from` on. */
int segments_next(struct meta *meta, uint64_t from, uint64_t *id);
/* Does the same among the segments that are open or dead. */
int segments_next_open_or_dead(struct meta *meta, uint64_t from, uint64_t *id);
/* Up to `limit` closed segments with no loss, emptiest first. Returns how many. */
int segments_emptiest(struct meta *meta, uint64_t *ids, int limit);

/* Segments with the same placement survive the same failures. */
struct placement {
    uint64_t disks, sound; /* members that hold a column; those whose column is complete */
    unsigned needed;       /* columns that must be read */
    enum segment_health health;
};

int placements_adjust(struct meta *meta, const struct placement *placement, int change);
typedef void placement_visitor(void *context, const struct placement *placement, uint64_t segments);
int placements_list(struct meta *meta, placement_visitor *visit, void *context);
