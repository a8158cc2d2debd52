/* extent_edit.c: splits, inserts and joins extents. */
#include "fs/pool/extent_edit.h"

#include "fs/pool/state.h"

static int carve(struct pool *pool, const struct extent *extent, uint64_t start, uint64_t end)
{
    struct extent left = *extent;
    left.length = start - extent->start;

    struct extent right = *extent;
    right.start = end;
    right.length = extent_end(extent) - end;
    right.position += end - extent->start;

    if (left.length > 0)
        TRY(extents_set_length(pool->meta, &left));
    else
        TRY(extents_delete(pool->meta, extent));
    if (right.length > 0)
        TRY(extents_add(pool->meta, &right));
    return store_remove_live(pool->store, extent->segment, end - start);
}

int extent_carve(struct pool *pool, const struct extent *extent, uint64_t start, uint64_t end)
{
    uint64_t overlap_start = max64(start, extent->start);
    uint64_t overlap_end = min64(end, extent_end(extent));
    return pool_fail(pool, carve(pool, extent, overlap_start, overlap_end));
}

/* Records the extent as part of the one that it continues, or else by itself. */
static int join_or_add(struct meta *meta, const struct extent *extent)
{
    if (extent->start == 0)
        return extents_add(meta, extent);

    struct extent before;
    int found = extents_in_file(meta, extent->inode, extent->start - 1, extent->start, &before, 1);
    if (found < 0)
        return found;
    bool continues = found > 0 && before.segment == extent->segment &&
                     before.position + before.length == extent->position;
    if (!continues)
        return extents_add(meta, extent);
    before.length += extent->length;
    return extents_set_length(meta, &before);
}

static int count_as_live(struct pool *pool, const struct extent *extent, enum sharing sharing)
{
    return store_add_live(pool->store, extent->segment, extent->length, sharing == BYTES_SHARED);
}

int extent_insert(struct pool *pool, const struct extent *extent, enum sharing sharing)
{
    TRY(pool_fail(pool, extents_add(pool->meta, extent)));
    return pool_fail(pool, count_as_live(pool, extent, sharing));
}

int extent_insert_or_join(struct pool *pool, const struct extent *extent, enum sharing sharing)
{
    TRY(pool_fail(pool, join_or_add(pool->meta, extent)));
    return pool_fail(pool, count_as_live(pool, extent, sharing));
}
