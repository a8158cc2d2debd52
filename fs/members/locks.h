/* locks.h: the two locks of an open pool, which every layer from here up shares.
 *
 * The pool lock is a mutex. It guards all that a pool holds in memory: the members, the page store,
 * SQLite, the store and the cached inodes. It is held while bytes are copied into a run, and while
 * a page is read. It is not held while file data is coded, or goes to or from a disk. A function
 * whose contract says that it "waits" drops it and takes it again, so its caller must afterwards
 * look up again whatever it has not pinned.
 *
 * The commit lock is a ticket lock. Writing pages or roots needs it as well as the pool lock, and
 * so does changing a member. It stays held while its holder waits. It is taken and released with
 * the pool lock held, and taking it waits.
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
