/* pool_private.h: an open pool, as this folder, fs/tree and fs/upkeep see it.
 *
 * Every call that this folder's other private headers declare is made with the pool lock held,
 * unless it says otherwise. fs/members/locks.h explains the locks, and what "waits" means.
 *
 * The files form layers, and each calls only those that are listed before it:
 *
 *   state        whether the pool takes changes, and why not
 *   inode        the cache of inodes
 *   extent_edit  changes to one extent, and to its segment's count of live bytes
 *   copies       pointing extents at copies of their data, once the gate allows it
 *   relocate     moving live data into new segments
 *   commit       making the pool's state durable
 *   room         free space, and finding more
 *   committer    the thread that commits unasked
 *   operation    what happens before and after each operation
 *   contents     changes to a whole range of a file
 *   read_window  reading ahead in files
 *   verify       checking and repairing the metadata's copies
 *   read_repair  rewriting the sectors that a drive could not read
 *   protection   what the records say of the pool's safety
 *   status       the description that `sdfs status` shows
 *   histories    noticing a disk that was written apart
 *   open         opening and closing
 *   create       making a new pool */
#pragma once
#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/base/lock.h"
#include "fs/pool/inode.h"
#include "fs/pool/pool.h"
#include "fs/store/store.h"

/* How busy the pool is. Background work compares two readings to learn whether users were active in
 * between. */
struct pool_activity {
    atomic_uint waiting_callers; /* threads that are waiting in pool_enter; it needs no lock */
    uint64_t operations;         /* calls of pool_enter */
    uint64_t changes;            /* calls of pool_enter_change */
    uint64_t user_bytes_written, cleaner_bytes_written;
};

struct pool {
    /* These are set while the pool opens, and never change afterwards. */
    const struct host *host;
    struct pool_options options;
    struct members *members;
    struct pages *pages;
    struct meta *meta;
    struct store *store;
    uint64_t *counters; /* indexed by `enum counter`, and stored with each commit */

    struct pool_locks locks;
    struct pool_activity activity;

    /* Only the file named beside each of these can see inside it. */
    struct write_state *state;       /* state.c */
    struct inode_cache *inodes;      /* inode.c */
    struct commits *commits;         /* commit.c */
    struct room *room;               /* room.c */
    struct committer *committer;     /* committer.c */
    struct read_windows *windows;    /* read_window.c */
    struct read_repair *read_repair; /* read_repair.c */
    struct status_cache *status;     /* status.c */
};

/* Long work calls one of these between steps that each leave the pool whole. It may wait, and an
 * error from it ends the work. The usual one is pool_yield. */
typedef int pool_pause(struct pool *pool);

static inline bool holds_pool_lock(const struct pool *pool)
{
    return mutex_is_held(&pool->locks.pool);
}

static inline bool holds_commit_lock(const struct pool *pool)
{
    return ticket_lock_is_held(&pool->locks.commit);
}

static inline struct timespec pool_now(const struct pool *pool)
{
    return pool->host->wall_clock(pool->host->context);
}
