/* state.h: whether a pool takes changes.
 *
 *              pool_set_recovering          pool_set_writable          pool_stop
 *     read-only -----------------> recovering -------------> writable ----------> stopped
 *                                       |                                            ^
 *                                       +---------------- pool_stop -----------------+
 *
 * A pool opens read-only, and stays so if it was asked to or has no quorum. It is stopped when
 * changes have been lost. Nothing leads out of that state: the pool must be opened again, which
 * brings back its last commit.
 *
 * Recovery takes each open segment and each unfinished inode for something that a crash left
 * behind, so nobody may make new ones meanwhile. A recovering pool is therefore writable only for
 * the thread that recovers it, which holds the commit lock throughout. */
#pragma once
#include "fs/pool/pool_private.h"

/* Returns NULL if memory ran out. Release it with free. */
struct write_state *write_state_new(void);

bool pool_is_writable(const struct pool *pool);
bool pool_has_stopped(const struct pool *pool);
/* It is empty if the pool is writable, or was asked not to be. */
const char *pool_read_only_reason(const struct pool *pool);

/* Only pool_begin_writing calls these two. Each does nothing unless the pool is in the state before
 * its own. */
void pool_set_recovering(struct pool *pool);
void pool_set_writable(struct pool *pool);
/* Takes a pool that is about to be freed back to read-only, and reports nothing. */
void pool_set_read_only(struct pool *pool);
/* Records why the pool could not be made writable. */
void pool_set_read_only_reason(struct pool *pool, const struct problem *reason);
/* Stops a recovering or writable pool and reports why. It does nothing to any other. */
void pool_stop(struct pool *pool, const char *reason);

/* Pass this the result of each step that follows an operation's first change. There is no undo, so
 * an error breaks the metadata, which stops the pool when the operation ends. Returns -ENOMEM or
 * -EIO for an error, and any other result unchanged. */
int pool_fail(struct pool *pool, int result);
