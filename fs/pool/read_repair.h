/* read_repair.h: rewrites, in the background, the sectors that a drive could not read.
 *
 * The read that met one may have been read-ahead, or may have been served by the other disks long
 * before the drive gave up. So the disks keep the list, and one thread works through it. */
#pragma once
#include "fs/pool/pool_private.h"

/* Returns NULL if memory ran out. Release it with free, after the members. */
struct read_repair *read_repair_new(void);
/* Has the disks report to it. Call it before the pool has any disk, without the pool lock. */
void read_repair_listen(struct pool *pool);
/* Call it once the pool is writable. It does nothing on a host without threads, or if the thread is
 * running. */
int read_repair_start(struct pool *pool);
/* Ends the thread, and then repairs what is left, unless that needs a disk that is late. Call it
 * without the pool lock. A second call does nothing. */
void read_repair_stop(struct pool *pool);
