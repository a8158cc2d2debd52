/* copies.c: flushes copies of data, asks the gate, and repoints extents. Users may have overwritten
 * or deleted the data since it was read, so the extents are looked up afresh. */
#include "fs/pool/copies.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/members/gate.h"
#include "fs/pool/extent_edit.h"
#include "fs/pool/state.h"

enum {
    MOST_COPIES = 8192,
    COPIES_BETWEEN_PAUSES = 64,
    QUERY_BATCH = 64
};

/* A span is a range of a segment that no extent reaches into from before its start. */
struct copy {
    uint64_t old_segment, span_position, old_position;
    struct segment *segment; /* it is pinned, and expects extents */
    uint64_t position, length;
};

struct copies {
    size_t count;
    struct copy list[MOST_COPIES];
};

struct copies *copies_new(void)
{
    struct copies *copies = malloc(sizeof *copies);
    if (copies)
        copies->count = 0;
    return copies;
}

bool copies_are_full(const struct copies *copies)
{
    return copies->count == MOST_COPIES;
}

int copies_add(struct pool *pool, struct copies *copies, const struct extent *span,
               uint64_t position, const struct extent *copy)
{
    ASSERT(!copies_are_full(copies));
    struct segment *segment;
    TRY(segment_get(pool->store, copy->segment, &segment));
    segment_expect_extents(segment);
    copies->list[copies->count] = (struct copy){
        .old_segment = span->segment,
        .span_position = span->position,
        .old_position = position,
        .segment = segment,
        .position = copy->position,
        .length = copy->length,
    };
    copies->count++;
    return 0;
}

/* Makes the part of the extent that was copied, if any, name the copy instead. */
static int repoint_extent(struct pool *pool, const struct extent *old, const struct copy *copy,
                          enum sharing sharing)
{
    uint64_t from = max64(copy->old_position, old->position);
    uint64_t to = min64(copy->old_position + copy->length, old->position + old->length);
    if (from >= to)
        return 0;
    struct extent moved = {
        .inode = old->inode,
        .start = old->start + (from - old->position),
        .length = to - from,
        .segment = copy->segment->record.id,
        .position = copy->position + (from - copy->old_position),
    };
    TRY(extent_carve(pool, old, moved.start, extent_end(&moved)));
    return extent_insert_or_join(pool, &moved, sharing);
}

/* Does the same for every extent in the copy's span. */
static int repoint_span(struct pool *pool, const struct copy *copy, enum sharing sharing)
{
    struct extent cursor = {.segment = copy->old_segment, .position = copy->span_position};
    uint64_t end = copy->old_position + copy->length;
    for (;;) {
        struct extent extents[QUERY_BATCH];
        int count = extents_in_segment(pool->meta, &cursor, end, extents, QUERY_BATCH);
        if (count < 0)
            return count;
        for (int i = 0; i < count; i++)
            TRY(repoint_extent(pool, &extents[i], copy, sharing));
        if (count < QUERY_BATCH)
            return 0;
        cursor = extents[QUERY_BATCH - 1];
    }
}

/* `move` has all but the placements filled in. */
static int settle_copy(struct pool *pool, const struct copy *copy, struct data_move move,
                       bool *refused)
{
    struct segment *old;
    int result = segment_get(pool->store, copy->old_segment, &old);
    if (result == -ENOENT)
        return 0; /* It has been deleted, so nothing names these bytes. */
    TRY(result);
    move.from = segment_placement(old);
    move.to = segment_placement(copy->segment);
    bool is_dead = old->record.state == SEGMENT_DEAD;
    enum sharing sharing = old->record.shared ? BYTES_SHARED : BYTES_UNSHARED;
    segment_put(old);

    if (is_dead)
        return 0;
    if (!gate_allows_move(&move)) {
        *refused = true;
        return 0;
    }
    return repoint_span(pool, copy, sharing);
}

static int settle_all(struct pool *pool, const struct copies *copies, pool_pause *pause,
                      bool *refused)
{
    const struct members *members = pool->members;
    uint64_t disks = 0;
    for (size_t i = 0; i < copies->count; i++)
        disks |= segment_disks(copies->list[i].segment);
    uint64_t flushed = store_flush_stream(pool->store, STREAM_CLEANER, disks);

    for (size_t first = 0; first < copies->count; first += COPIES_BETWEEN_PAUSES) {
        if (!pool_is_writable(pool))
            return -EROFS;
        struct data_move move = {
            .proved = flushed & members_not_known_bad(members) & members->writing,
            .target = (int)members->root.shape.parity,
        };
        size_t end = min64(first + COPIES_BETWEEN_PAUSES, copies->count);
        for (size_t i = first; i < end; i++)
            TRY(settle_copy(pool, &copies->list[i], move, refused));
        TRY(pause(pool));
    }
    return 0;
}

int copies_settle(struct pool *pool, struct copies *copies, pool_pause *pause, bool *refused)
{
    if (copies->count == 0)
        return 0;
    int result = pool_is_writable(pool) ? settle_all(pool, copies, pause, refused) : -EROFS;
    for (size_t i = 0; i < copies->count; i++) {
        segment_stop_expecting(pool->store, copies->list[i].segment);
        segment_put(copies->list[i].segment);
    }
    copies->count = 0;
    return result;
}
