/* open.h: the steps of opening a pool, for pool_create and for commands that begin writing late. */
#pragma once
#include "fs/pool/pool_private.h"

/* Makes a pool that has no disk yet. Both of these are called without the pool lock. */
int pool_new(const struct host *host, const struct pool_options *options, size_t path_count,
             struct pool **out);
/* Ends the pool's threads and frees it. Whatever is not committed by then is lost. */
void pool_free(struct pool *pool);

/* Opens the metadata and the store that the members' root names. */
int pool_load(struct pool *pool, struct problem *problem);
/* Starts a new epoch with every disk that is present, and makes the pool writable. The first call
 * also finishes what a crash left undone. It needs the commit lock. Waits. */
int pool_begin_writing(struct pool *pool, struct problem *problem);
/* Has a disk that has just become present go on from the counts of errors that are stored. */
void pool_restore_disk_errors(struct pool *pool, unsigned slot);
