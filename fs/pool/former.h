/* former.h: refuses a disk that has left the pool, and has come back with commits of its own.
 *
 * A rebuild needs no majority, so it may retire a disk that was written without the others. That
 * disk then holds changes which the pool never saw, and they must not vanish unnoticed. */
#pragma once
#include "fs/pool/pool_private.h"

/* Returns -ENOTUNIQ for such a disk among those that are listed, or an error of the database. */
int former_check_histories(struct pool *pool, struct problem *problem);
