/* committer.h: the thread that commits when changes pause, when the oldest has waited for
 * `commit_ms`, or when a sync asks it to. */
#pragma once
#include "fs/pool/pool_private.h"

/* Returns NULL if memory ran out. Release it with free, after committer_stop. */
struct committer *committer_new(void);

/* It does nothing on a host without threads, or if the thread is running. */
int committer_start(struct pool *pool);
/* Ends the thread, if there is one. Call it without the pool lock. */
void committer_stop(struct pool *pool);

/* Wakes the thread if there are changes that it does not know of. */
void committer_notice_changes(struct pool *pool);
/* Like pool_commit, but it returns -ETIMEDOUT once the commit has waited for a late disk until the
 * limit. That commit then goes on by itself. Waits. */
int committer_sync(struct pool *pool);
