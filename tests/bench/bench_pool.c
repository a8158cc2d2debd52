/* bench_pool.c: creates and fills a pool for a benchmark, without FUSE. */
#include "tests/bench/bench_pool.h"

#include <string.h>

int64_t must(int64_t result, const char *what)
{
    if (result < 0)
        errx(1, "%s: %s", what, strerror((int)-result));
    return result;
}

struct pool *bench_open(const struct host *host, char **paths, int path_count)
{
    struct pool_options options = {.access = POOL_WRITE};
    struct problem problem;
    struct pool *pool = NULL;
    if (pool_open(host, (const char *const *)paths, (size_t)path_count, &options, &pool, &problem))
        errx(1, "%s", problem.text);
    return pool;
}

struct pool *bench_create(const struct host *host, char **paths, int path_count)
{
    struct pool_shape shape = {.parity = 1};
    struct pool_summary summary;
    struct problem problem;
    if (pool_create(host, (const char *const *)paths, (size_t)path_count, &shape, false, &summary,
                    &problem))
        errx(1, "%s", problem.text);
    return bench_open(host, paths, path_count);
}

uint64_t bench_make(struct pool *pool, uint64_t parent, const char *name, mode_t type)
{
    struct tree_entry entry;
    must(tree_make(pool, parent, name, &(struct tree_new){.mode = type | 0700}, &entry), name);
    return entry.stat.st_ino;
}

uint64_t bench_find(struct pool *pool, uint64_t parent, const char *name)
{
    struct tree_entry entry;
    must(tree_lookup(pool, parent, name, &entry), name);
    return entry.stat.st_ino;
}

void bench_fill(struct pool *pool, uint64_t inode, uint64_t mib)
{
    for (uint64_t i = 0; i < mib; i++)
        must(tree_write(pool, inode, i * MIB, noise(), MIB), "write");
    must(pool_sync(pool), "sync");
}
