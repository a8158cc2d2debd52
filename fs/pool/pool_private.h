/* pool_private.h: an open pool, as this folder and upkeep see it.
 *
 * One mutex, `lock`, guards all of it and is never held while file data is read or written. Longer
 * exclusions are turns, taken under that mutex in this order: the cleaner's, then the commit's
 * ("the commit lock"). Calls here are made with the mutex held; those marked "waits" drop it, after
 * which any inode must be looked up again. */
#pragma once
#include "fs/base/bytes.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/pool/inode.h"
#include "fs/pool/read_repair.h"
#include "fs/pool/read_window.h"
#include "fs/store/space.h"
#include "fs/tree/tree.h"

struct pool_hooks {
    void *context;
    /* Frees room for `bytes` of data, and on the cramped disks. Waits. */
    int (*reclaim)(void *context, uint64_t bytes);
    void (*committed)(void *context);
};

struct status_snapshot {
    struct pool_status status;
    struct disk *disks[MAX_DISKS]; /* held */
    bool counted[MAX_DISKS];       /* `can_lose_disks` takes that disk to be working */
};

struct pool {
    const struct host *host;
    struct pool_options options;
    struct pool_locks locks;
    atomic_uint waiting_callers;
    uint64_t operations; /* by users, so far */

    struct members *members;
    struct pages *pages;
    struct meta *meta;
    struct store *store;
    struct inode_cache *inodes;
    uint64_t *counters;
    struct pool_hooks hooks;
    struct streaming_readers readers;

    bool writable;
    bool stopped; /* it was writable, and changes have been lost */
    struct problem read_only_reason;

    uint64_t cuts, durable_cuts, changes;
    uint64_t wanted_cuts; /* a sync is waiting for the committer to make this one durable */
    bool underprotected;  /* data was committed short of a shard, for lack of space */
    pthread_t committer;
    pthread_cond_t commit_wanted;
    bool has_committer, committer_is_watching, closing;
    struct read_repair read_repair;

    struct space_totals space;
    bool space_is_current, nearly_full;
    uint64_t space_file_bytes, user_bytes_written, cleaner_bytes_written;

    /* The last status, for when a hung disk keeps `lock` busy. A leaf lock. */
    struct mutex status_lock;
    struct status_snapshot *last_status, *spare_status;
};

/* ---- pool.c ---- */

/* These two are called without the mutex. */
int pool_new(const struct host *host, const struct pool_options *options, size_t path_count,
             struct pool **out);
void pool_free(struct pool *pool);
/* Opens the metadata and the store of the members' root. */
int pool_load(struct pool *pool, struct problem *problem);
/* Starts a new epoch with every disk that is present. Needs the commit lock. Waits. */
int pool_begin_writing(struct pool *pool, struct problem *problem);
/* Makes the pool read-only for good, and says why. */
void pool_stop(struct pool *pool, const char *reason);

/* ---- operation.c ---- */

enum need {
    NEED_NOTHING,  /* it frees more than it takes, so it works in a full pool */
    NEED_METADATA, /* room for more records */
    NEED_DATA,
};

/* An operation lies between one of these two, which take the mutex, and pool_leave. The second may
 * fail, and takes the mutex even then. */
void pool_enter(struct pool *pool);
int pool_enter_change(struct pool *pool, enum need need, uint64_t bytes);
/* Returns `result`. */
int pool_leave(struct pool *pool, int result);

/* An operation that changes nothing need not hold the mutex while it waits for a page that is late:
 *
 *     struct query_attempts attempts = {0};
 *     do {
 *         pool_enter_query(pool, &attempts);
 *         result = ...;
 *     } while (pool_leave_query(pool, &attempts, result));
 *
 * The second drops the mutex, waits if it must, and returns true if it is worth trying again. */
struct query_attempts {
    unsigned failed;
};
void pool_enter_query(struct pool *pool, const struct query_attempts *attempts);
bool pool_leave_query(struct pool *pool, struct query_attempts *attempts, int64_t result);

/* For long work, between steps that each leave the pool whole: lets others in, and bounds the
 * memory that the changes so far take. Waits. */
int pool_yield(struct pool *pool);
/* For when the disks have no room for `bytes` just now. Waits. */
int pool_make_room(struct pool *pool, uint64_t bytes);
const struct space_totals *pool_space(struct pool *pool);
uint64_t pool_free_bytes(struct pool *pool);
/* For an operation that fails after it has changed something. Passes 0 through. */
int pool_fail(struct pool *pool, int result);
struct timespec pool_now(const struct pool *pool);

/* ---- commit.c ---- */

/* Makes every change so far durable. Waits. */
int pool_commit(struct pool *pool);
/* The same, for a caller that has the commit lock; it writes a root even with no change. */
int pool_commit_locked(struct pool *pool);
/* The thread that commits unasked. `argument` is the pool. */
void *pool_committer(void *argument);

/* ---- verify.c: call these without the commit lock. Both wait, and take a disk that stays
 * late out of `members->resyncing`. ---- */

/* The labels and roots of one member, if it is present. */
int pool_verify_headers(struct pool *pool, unsigned slot, bool repair,
                        struct sector_counts *counts);
/* Every copy of one chunk of the pages. Gives -ETIMEDOUT if only a late disk may have some page. */
int pool_verify_pages(struct pool *pool, uint64_t number, bool repair,
                      struct sector_counts *counts);

/* ---- status.c ---- */

/* Call it after the members change. */
void pool_remember_status(struct pool *pool);
void status_snapshot_clear(struct status_snapshot *snapshot);
/* Those that are present and have not failed. */
uint64_t pool_working_members(struct pool *pool);

struct protection {
    int margin;     /* disks that the weakest segment can still lose; negative if data is lost */
    uint64_t disks; /* members that hold any shard */
    uint64_t segments_to_repair, segments_with_loss, incomplete_segments;
};

int pool_protection(struct pool *pool, struct protection *out);
