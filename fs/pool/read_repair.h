/* read_repair.h: rewrites, in the background, the sectors that a drive could not read.
 *
 * The read that met one may have been read-ahead, or may have been served by the other disks long
 * before the drive gave up. So the disks keep the list, and one thread works through it. */
#pragma once
#include "fs/base/lock.h"

struct pool;

struct read_repair {
    struct mutex lock; /* a leaf, which is taken under a disk's */
    pthread_cond_t changed;
    bool wanted;
    atomic_bool closing;
    pthread_t thread;
    bool started;
};

/* Call it before the pool has any disk. */
void read_repair_init(struct pool *pool);
/* Call it once the pool is writable. It does nothing on a host without threads. */
int read_repair_start(struct pool *pool);
/* Ends the thread, and then repairs what is left, unless that needs a disk that is late. Called
 * without the pool's lock. */
void read_repair_stop(struct pool *pool);
