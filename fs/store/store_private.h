/* store_private.h: what the files of this folder share.
 *
 * The files form layers, and each calls only those on the lines below its own:
 *
 *   store.c                                     opening, closing, and the steps of a commit
 *   read_request.c  rewrite.c                   reads, and repairs of unreadable sectors
 *   recover.c  streams.c                        degraded reads, and appends
 *   fetch.c  runs.c  move.c                     shard reads, runs in flight, and plans to move
 *   read_ahead.c  space.c  reap.c  sweep.c      reading ahead, free space, and deleting shards
 *   run_image.c  run_image_write.c              a whole run, read back to be checked
 *   segment_view.c                              a segment's disks, held for use without the lock
 *   segment.c                                   the cache of segments
 *   shard_read.c  run_buffer.c  estimate.c      one shard's I/O, and the arithmetic of space
 *   segment_record.c  coder.c                   what a record implies, and the erasure codes
 *   geometry.c  sector.c  shard_name.c          the format on disk
 */
#pragma once
#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/base/lock.h"
#include "fs/store/store.h"

/* The pointers are set by store_open and never change, so reading them needs no lock. */
struct store {
    struct members *members;
    struct meta *meta;
    const struct host *host;
    struct buffer_cache *buffers;
    struct mutex *pool_lock;

    /* Each part is opaque outside the file that is named beside it. */
    struct segment_cache *segments;      /* segment.c */
    struct space_ledger *space;          /* space.c */
    struct run_queue *runs;              /* runs.c */
    struct streams *streams;             /* streams.c */
    struct reaper *reaper;               /* reap.c */
    struct read_ahead_table *read_ahead; /* read_ahead.c */

    /* recover.c holds this while it reads a whole run. It is never taken under the pool lock. */
    struct mutex whole_run_lock;
};

static inline bool holds_pool_lock(const struct store *store)
{
    return mutex_is_held(store->pool_lock);
}

static inline bool holds_both_locks(const struct store *store)
{
    return members_both_locks_are_held(store->members);
}

/* Returns the disk that holds a column, or NULL if it is missing. It needs the pool lock. */
static inline struct disk *column_disk(const struct store *store, const struct segment *segment,
                                       unsigned column)
{
    return store->members->slots[segment->record.slots[column]].disk;
}
