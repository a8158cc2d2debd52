/* contents.c: punches, replaces, trims and deletes the contents of files. */
#include "fs/pool/contents.h"

#include <errno.h>

#include "fs/pool/commit.h"
#include "fs/pool/operation.h"
#include "fs/pool/state.h"

enum {
    PUNCH_BATCH = 128
};

int contents_punch_some(struct pool *pool, struct inode *inode, uint64_t start, uint64_t end,
                        bool *more)
{
    *more = false;
    if (inode->record.stored == 0)
        return 0;

    struct extent extents[PUNCH_BATCH];
    int count = extents_in_file(pool->meta, inode->record.id, start, end, extents, PUNCH_BATCH);
    if (count < 0)
        return pool_fail(pool, count);
    for (int i = 0; i < count; i++) {
        const struct extent *extent = &extents[i];
        TRY(extent_carve(pool, extent, start, end));
        uint64_t punched_bytes = min64(end, extent_end(extent)) - max64(start, extent->start);
        inode->record.stored = saturating_sub(inode->record.stored, punched_bytes);
        inode_changed(pool->inodes, inode);
    }
    *more = count == PUNCH_BATCH;
    return 0;
}

int contents_replace(struct pool *pool, struct inode *inode, const struct extent *extent,
                     enum sharing sharing)
{
    bool may_overlap = extent->start < inode->record.size;
    while (may_overlap)
        TRY(contents_punch_some(pool, inode, extent->start, extent_end(extent), &may_overlap));

    /* Only bytes that follow the file's previous write are worth the query for a join. */
    bool follows_last_write =
        extent->segment == inode->tail_segment && extent->position == inode->tail_position;
    if (follows_last_write)
        TRY(extent_insert_or_join(pool, extent, sharing));
    else
        TRY(extent_insert(pool, extent, sharing));

    inode->tail_segment = extent->segment;
    inode->tail_position = extent->position + extent->length;
    inode->record.stored += extent->length;
    inode->record.size = max64(inode->record.size, extent_end(extent));
    inode_changed(pool->inodes, inode);
    return 0;
}

/* A pause may commit, so the inode is first recorded as unfinished, for the next opening to find
 * after a crash. */
static int punch_rest_with_pauses(struct pool *pool, struct inode *inode, uint64_t start,
                                  pool_pause *pause)
{
    TRY(pool_fail(pool, inodes_set_unfinished(pool->meta, inode->record.id, true)));
    for (bool more = true; more;) {
        TRY(pause(pool));
        if (!pool_is_writable(pool))
            return -EIO;
        TRY(contents_punch_some(pool, inode, start, INT64_MAX, &more));
    }
    /* An inode with no name stays unfinished until it is deleted. */
    if (inode->record.links == 0)
        return 0;
    return pool_fail(pool, inodes_set_unfinished(pool->meta, inode->record.id, false));
}

/* Drops every extent from `start` on. There may be more than one commit should hold. */
static int punch_from(struct pool *pool, struct inode *inode, uint64_t start, pool_pause *pause)
{
    bool more;
    TRY(contents_punch_some(pool, inode, start, INT64_MAX, &more));
    if (!more)
        return 0;
    inode->reclaiming = true;
    int result = punch_rest_with_pauses(pool, inode, start, pause);
    inode->reclaiming = false;
    return result;
}

int contents_trim(struct pool *pool, struct inode *inode)
{
    return punch_from(pool, inode, inode->record.size, pool_yield);
}

static int reclaim(struct pool *pool, struct inode *inode, pool_pause *pause)
{
    TRY(punch_from(pool, inode, 0, pause));
    pool->counters[INODE_COUNT] = saturating_sub(pool->counters[INODE_COUNT], 1);
    store_stream_done(pool->store, inode->record.id);
    return pool_fail(pool, inode_delete(pool->inodes, inode));
}

int contents_reclaim(struct pool *pool, struct inode *inode)
{
    return reclaim(pool, inode, pool_yield);
}

/* The pause for a caller that holds the commit lock, which pool_yield would ask for again. */
static int commit_if_large(struct pool *pool)
{
    inode_trim_cache(pool->inodes);
    bool large = meta_wants_commit(pool->meta) || store_wants_saving(pool->store) ||
                 inode_wants_saving(pool->inodes);
    return large ? pool_commit_locked(pool) : 0;
}

static int finish_inode(struct pool *pool, uint64_t id)
{
    struct inode *inode;
    TRY(inode_get(pool->inodes, id, &inode));
    if (inode->record.links == 0)
        return reclaim(pool, inode, commit_if_large);
    return punch_from(pool, inode, inode->record.size, commit_if_large);
}

int contents_finish_all(struct pool *pool)
{
    ASSERT(holds_commit_lock(pool));
    TRY(inode_save_all(pool->inodes));
    for (uint64_t id = 0;; id++) {
        int result = inodes_next_unfinished(pool->meta, id, &id);
        if (result == -ENOENT)
            return 0;
        TRY(result);

        result = finish_inode(pool, id);
        if (result != -ENOENT) /* An inode that is gone has nothing left to finish. */
            TRY(result);
        TRY(inodes_set_unfinished(pool->meta, id, false));
        TRY(commit_if_large(pool));
    }
}
