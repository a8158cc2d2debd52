/* contents.c: cuts and joins extents, and keeps the counts of live bytes in step. */
#include "fs/pool/contents.h"

#include <errno.h>

enum {
    PUNCH_BATCH = 128
};

int extent_carve(struct pool *pool, const struct extent *extent, uint64_t start, uint64_t end)
{
    start = max64(start, extent->start);
    end = min64(end, extent_end(extent));
    struct extent left = *extent, right = *extent;
    left.length = start - extent->start;
    right.start = end;
    right.length = extent_end(extent) - end;
    right.position += end - extent->start;

    int result =
        left.length ? extents_set_length(pool->meta, &left) : extents_delete(pool->meta, extent);
    if (result == 0 && right.length)
        result = extents_add(pool->meta, &right);
    if (result == 0)
        result = store_remove_live(pool->store, extent->segment, end - start);
    return pool_fail(pool, result);
}

int extent_insert(struct pool *pool, const struct extent *extent, bool may_join, bool shared)
{
    struct extent before;
    int result = may_join && extent->start
                     ? extents_in_file(pool->meta, extent->inode, extent->start - 1, extent->start,
                                       &before, 1)
                     : 0;
    if (result == 1 && before.segment == extent->segment &&
        before.position + before.length == extent->position) {
        before.length += extent->length;
        result = extents_set_length(pool->meta, &before);
    } else if (result >= 0) {
        result = extents_add(pool->meta, extent);
    }
    if (result == 0)
        result = store_add_live(pool->store, extent->segment, extent->length, shared);
    return pool_fail(pool, result);
}

int contents_punch_some(struct pool *pool, struct inode *inode, uint64_t start, uint64_t end)
{
    struct extent extents[PUNCH_BATCH];
    if (inode->record.stored == 0)
        return 0;
    int count = extents_in_file(pool->meta, inode->record.id, start, end, extents, PUNCH_BATCH);
    for (int i = 0; i < count; i++) {
        int result = extent_carve(pool, &extents[i], start, end);
        if (result)
            return result;
        inode->record.stored =
            saturating_sub(inode->record.stored,
                           min64(end, extent_end(&extents[i])) - max64(start, extents[i].start));
        inode_changed(pool->inodes, inode);
    }
    return count < 0 ? pool_fail(pool, count) : count == PUNCH_BATCH;
}

int contents_replace(struct pool *pool, struct inode *inode, const struct extent *extent,
                     bool shared)
{
    int result = extent->start < inode->record.size;
    while (result > 0)
        result = contents_punch_some(pool, inode, extent->start, extent_end(extent));
    bool continues =
        extent->segment == inode->tail_segment && extent->position == inode->tail_position;
    if (result || (result = extent_insert(pool, extent, continues, shared)))
        return result;
    inode->tail_segment = extent->segment;
    inode->tail_position = extent->position + extent->length;
    inode->record.stored += extent->length;
    inode->record.size = max64(inode->record.size, extent_end(extent));
    inode_changed(pool->inodes, inode);
    return 0;
}

typedef int pause_function(struct pool *pool);

/* A file may have more extents than one transaction should hold, so this commits on the way. */
static int punch_from(struct pool *pool, struct inode *inode, uint64_t start, pause_function *pause)
{
    uint64_t id = inode->record.id;
    int result = contents_punch_some(pool, inode, start, INT64_MAX);
    if (result <= 0)
        return result;
    inode->reclaiming = true;
    result = pool_fail(pool, inodes_set_unfinished(pool->meta, id, true));
    while (result >= 0 && (result = pause(pool)) == 0 &&
           (result = pool->writable ? contents_punch_some(pool, inode, start, INT64_MAX) : -EIO) >
               0)
        continue;
    inode->reclaiming = false;
    if (result == 0 && inode->record.links)
        result = pool_fail(pool, inodes_set_unfinished(pool->meta, id, false));
    return result;
}

int contents_trim(struct pool *pool, struct inode *inode)
{
    return punch_from(pool, inode, inode->record.size, pool_yield);
}

static int reclaim(struct pool *pool, struct inode *inode, pause_function *pause)
{
    int result = punch_from(pool, inode, 0, pause);
    if (result)
        return result;
    pool->counters[INODE_COUNT] = saturating_sub(pool->counters[INODE_COUNT], 1);
    store_stream_done(pool->store, inode->record.id);
    return pool_fail(pool, inode_delete(pool->inodes, inode));
}

int contents_reclaim(struct pool *pool, struct inode *inode)
{
    return reclaim(pool, inode, pool_yield);
}

static int commit_if_large(struct pool *pool)
{
    inode_trim_cache(pool->inodes);
    bool large = meta_wants_commit(pool->meta) || store_wants_saving(pool->store) ||
                 inode_wants_saving(pool->inodes);
    return large ? pool_commit_locked(pool) : 0;
}

int contents_finish_all(struct pool *pool)
{
    int result = inode_save_all(pool->inodes);
    for (uint64_t id = 0; result == 0; id++) {
        struct inode *inode;
        if ((result = inodes_next_unfinished(pool->meta, id, &id)))
            return result == -ENOENT ? 0 : result;
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0 && inode->record.links == 0)
            result = reclaim(pool, inode, commit_if_large);
        else if (result == 0)
            result = punch_from(pool, inode, inode->record.size, commit_if_large);
        if (result == 0 || result == -ENOENT)
            result = inodes_set_unfinished(pool->meta, id, false);
        if (result == 0)
            result = commit_if_large(pool);
    }
    return result;
}
