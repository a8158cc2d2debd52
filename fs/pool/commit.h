/* commit.h: makes the pool's state at one instant durable. commit.c has the protocol.
 *
 * Checkpoints are numbered from 1 each time that the pool is opened. A change is durable once a
 * checkpoint that was taken after it is. */
#pragma once
#include "fs/pool/pool_private.h"

/* Returns NULL if memory ran out. Release it with free. */
struct commits *commits_new(void);

/* Makes every change so far durable, and does nothing if they are already or the pool is read-only.
 * Call it without the commit lock. Returns -EIO if the pool has stopped, as it does whenever a
 * commit fails. Waits. */
int pool_commit(struct pool *pool);
/* The same, for a caller that holds the commit lock. It writes a root even if nothing has changed,
 * and returns -EROFS if the pool is read-only. Waits. */
int pool_commit_locked(struct pool *pool);

/* These give the number of the latest checkpoint, of the latest that is durable, and of the first
 * that holds or will hold every change made so far. */
uint64_t commit_latest_checkpoint(const struct pool *pool);
uint64_t commit_durable_checkpoint(const struct pool *pool);
uint64_t commit_needed_checkpoint(const struct pool *pool);

/* Tells whether data has been committed short of a shard, for lack of space, since the last call.
 */
bool commit_take_underprotected(struct pool *pool);

/* `observe` is called after each commit, with both locks held. A pool has at most one observer. */
void commit_set_observer(struct pool *pool, void (*observe)(void *context), void *context);
void commit_clear_observer(struct pool *pool);
