/* histories.h: refuses a disk that holds commits which the pool has never seen.
 *
 * The root can clear most disks by itself (root_supersedes). But it forgets a member that has been
 * retired, and only that member may have seen that another disk's root was never acknowledged. The
 * database remembers what the retired disks were sent, so it has the last word. */
#pragma once
#include "fs/pool/pool_private.h"

/* Judges the disk at `path`, whose newest root is `own`. Returns -ENOTUNIQ if it was written apart
 * from the pool, or an error of the database. */
int histories_check_disk(struct pool *pool, const struct root *own, const char *path,
                         struct problem *problem);
/* Does so for each disk that was listed at the opening, and that the root could not clear. */
int histories_check_listed(struct pool *pool, struct problem *problem);
