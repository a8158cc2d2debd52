/* operation.h: the frame around every operation on a pool.
 *
 * An operation begins with one of the three pool_enter functions, which take the pool lock, and
 * ends with pool_leave or pool_leave_query, which release it. No checkpoint is taken in between
 * unless the operation waits, so one that does not is all or nothing across a crash. */
#pragma once
#include "fs/pool/pool_private.h"

void pool_enter(struct pool *pool);
/* Returns `result`, for use in a return statement. */
int pool_leave(struct pool *pool, int result);

enum need {
    NEED_NOTHING,  /* it frees more than it takes, so it works in a full pool */
    NEED_METADATA, /* room for more records */
    NEED_DATA,     /* room for more records, and for `bytes` of data */
};

/* Begins an operation that changes the pool, once there is memory and room for it. It fails with
 * -EROFS, -ENOSPC or the error of a commit, and holds the pool lock even then. */
int pool_enter_change(struct pool *pool, enum need need, uint64_t bytes);

/* A query is an operation that changes nothing. If it meets a page that is late, it fails with
 * -ETIMEDOUT, waits without the pool lock so that others can go on, and starts again:
 *
 *     struct query_attempts attempts = {0};
 *     do {
 *         pool_enter_query(pool, &attempts);
 *         result = ...;
 *     } while (pool_leave_query(pool, &attempts, result));
 */
struct query_attempts {
    unsigned failed;
};
void pool_enter_query(struct pool *pool, const struct query_attempts *attempts);
/* Releases the pool lock, waits if it must, and returns true if the query should be made again. */
bool pool_leave_query(struct pool *pool, struct query_attempts *attempts, int64_t result);

/* Long work calls this between steps that each leave the pool whole. It lets other threads in, and
 * bounds the memory that the changes so far take. Waits. */
int pool_yield(struct pool *pool);
