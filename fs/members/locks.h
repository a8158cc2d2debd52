/* locks.h: the two locks of an open pool, which every layer from here up shares.
 *
 * The pool lock is a mutex. It guards all that a pool holds in memory: the members, the page store,
 * SQLite, the store and the cached inodes. Nobody holds it while file data is read, coded or
 * written. A function whose contract says that it "waits" drops it and takes it again, so its
 * caller must afterwards look up again whatever it has not pinned.
 *
 * The commit lock is a ticket lock. Its holder is the only one who may write pages and roots, or
 * change which disks are members. It stays held while its holder waits, and is taken and released
 * with the pool lock held.
 *
 * docs/design.md has the order of all the locks. */
#pragma once
#include "fs/base/lock.h"

struct pool_locks {
    struct mutex pool;
    struct ticket_lock commit;
};

static inline void pool_locks_init(struct pool_locks *locks)
{
    mutex_init(&locks->pool);
    ticket_lock_init(&locks->commit, &locks->pool);
}
