/* rewrite.c: says which segments a remove, a reshape and a compaction rewrite. */
#include "fs/upkeep/rewrite.h"

#include "fs/store/space.h"
#include "fs/upkeep/cleaner.h"

enum {
    COMPACT_FILL = 970 /* a segment at least this full is not worth rewriting */
};

static bool lies_on(struct pool *pool, const struct segment *segment, const void *members)
{
    (void)pool;
    return (segment_disks(segment) & *(const uint64_t *)members) != 0;
}

int rewrite_segments_on(struct upkeep *upkeep, uint64_t members)
{
    return cleaner_rewrite_all(upkeep, lies_on, &members);
}

static bool is_misshapen(struct pool *pool, const struct segment *segment, const void *context)
{
    const struct stripe_shape *own = &segment->record.shape;
    const struct pool_shape *shape = &pool->members->root.shape;
    (void)context;
    if (own->parity != shape->parity)
        return true;
    struct stripe_shape wanted = shape_for_width(shape, own->width);
    return !shape_equals(own, &wanted) || space_has_better_place(pool->store, segment);
}

int rewrite_misshapen_segments(struct upkeep *upkeep)
{
    return cleaner_rewrite_all(upkeep, is_misshapen, NULL);
}

static bool is_wasteful(struct pool *pool, const struct segment *segment, const void *context)
{
    (void)pool;
    (void)context;
    return segment->record.fill < COMPACT_FILL && segment->record.health != SEGMENT_HAS_LOSS;
}

int rewrite_wasteful_segments(struct upkeep *upkeep)
{
    return cleaner_rewrite_all(upkeep, is_wasteful, NULL);
}
