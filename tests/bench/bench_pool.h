/* bench_pool.h: lets a benchmark call the filesystem directly, without FUSE. Any failure ends the
 * program. */
#pragma once
#include "fs/tree/tree.h"
#include "tests/bench/common.h"

/* Returns `result`. If that is a negative errno, it ends the program instead. */
int64_t must(int64_t result, const char *what);

struct pool *bench_open(const struct host *host, char **paths, int path_count);
/* Makes a pool of parity 1 and opens it. */
struct pool *bench_create(const struct host *host, char **paths, int path_count);

/* Both return the inode. */
uint64_t bench_make(struct pool *pool, uint64_t parent, const char *name, mode_t type);
uint64_t bench_find(struct pool *pool, uint64_t parent, const char *name);

/* Writes the file in calls of 1 MiB, and commits. */
void bench_fill(struct pool *pool, uint64_t inode, uint64_t mib);
