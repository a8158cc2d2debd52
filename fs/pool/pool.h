/* pool.h: makes, opens, commits and describes a pool. Every call is safe from any thread, except
 * that nothing may overlap pool_close. Errors are negative errno values. */
#pragma once
#include "fs/base/format.h"
#include "fs/base/problem.h"
#include "fs/disk/host.h"

struct pool;

enum {
    TOP_DIRECTORY = 1 /* the inode number of the directory that is mounted */
};

struct pool_summary {
    unsigned width, rows;
    uint64_t usable_bytes;
};

/* Makes a pool whose top directory belongs to the calling user. Warnings go to the host's report.
 * A refusal, or `dry_run`, leaves nothing behind. */
int pool_create(const struct host *host, const char *const *paths, size_t path_count,
                const struct pool_shape *shape, bool dry_run, struct pool_summary *summary,
                struct problem *problem);

enum pool_access {
    POOL_READ,        /* never writes to a disk, and shares the pool with other readers */
    POOL_WRITE,       /* without a quorum it opens read-only, and reports why */
    POOL_WRITE_LATER, /* writes nothing until an upkeep command has accepted its arguments */
};

/* In each number, zero means the default. */
struct pool_options {
    enum pool_access access;
    bool degraded;            /* write without a majority of the disks */
    bool no_healing;          /* mend nothing and resume no job, unless a command asks */
    uint64_t cache_bytes;     /* for metadata: 32 MiB */
    unsigned commit_ms;       /* the longest a change waits for its commit: 5 s */
    unsigned disk_timeout_ms; /* how long a commit waits for a disk that it can do without: 30 s */
    bool hurried;             /* give up on any disk, even a needed one, after disk_timeout_ms */
};

/* `paths` may be in any order, and may list lost disks. The host must outlive the pool. Starts
 * threads, so fork first. Returns -EBUSY if the pool is in use. Missing and stale disks are
 * reported as events. */
int pool_open(const struct host *host, const char *const *paths, size_t path_count,
              const struct pool_options *options, struct pool **out, struct problem *problem);

/* Commits and frees the pool. An error means that changes were lost. */
int pool_close(struct pool *pool);

/* Reads which pool the directories belong to, whether or not it is in use. */
int pool_identify(const struct host *host, const char *const *paths, size_t path_count,
                  unsigned disk_timeout_ms, uint8_t id[POOL_ID_BYTES], struct problem *problem);

/* Returns once every finished change is durable. It gives -ETIMEDOUT if disks that the pool cannot
 * do without have been late until the limit. The changes are then kept, and committed when those
 * disks answer. It gives -ENOSPC, once, if data had to be committed short of a shard, and -EIO if
 * the pool has stopped. */
int pool_sync(struct pool *pool);

/* From now on nothing waits for a disk past the limit, even if changes are lost, so that the pool
 * can be closed whatever the disks do. It takes no lock. */
void pool_prepare_to_close(struct pool *pool);

/* Rewrites the sectors that reads have found unreadable. With threads, this happens by itself. */
void pool_repair_unreadable(struct pool *pool);

enum pool_state {
    POOL_HEALTHY,
    POOL_DEGRADED,
    POOL_DAMAGED
};
enum disk_state {
    DISK_OK,
    DISK_MISSING,
    DISK_STALE,
    DISK_FAILING
};

struct disk_status {
    uint64_t id; /* shown as 16 hexadecimal digits */
    char path[PATH_MAX];
    enum disk_state state;
    bool full;                /* takes no new data */
    bool filled_from_outside; /* by data that is not the pool's */
    bool leaving;             /* a remove or replace of it is unfinished */
    bool joining;             /* it has no vote, as its add or replace is unfinished */
    uint64_t successor_id;    /* the disk that is replacing it, or 0 */
    bool metadata_damaged;    /* a scrub has left bad sectors in its labels, roots or pages */
    bool read_only;           /* its filesystem has refused a write for being read-only */
    bool late;                /* it is not answering now, or is missing because it did not */
    char note[128];           /* why it is not plainly ok, or empty */
    uint64_t size_bytes, used_bytes, free_bytes;
    uint64_t read_errors, write_errors, checksum_errors;
    uint64_t late_calls; /* since it was opened */
};

struct pool_status {
    uint8_t id[POOL_ID_BYTES];
    enum pool_state state;
    struct pool_shape shape;
    unsigned can_lose_disks; /* as for the weakest segment */
    bool writable;
    char read_only_reason[512]; /* empty if it is writable, or was asked not to be */
    bool crowded_out;           /* so many disks are filled from outside that it takes no data */
    uint64_t size_bytes, free_bytes, file_count;
    uint64_t segments_to_repair, segments_with_loss;
    int64_t last_scrub; /* when one last ran to its end, in seconds since 1970, or 0 */
    uint64_t user_bytes_written, cleaner_bytes_written; /* since the pool was opened */
    unsigned disk_count;
    struct disk_status disks[MAX_DISKS];
};

/* Answers within about two seconds even while a disk hangs. `status` is large: allocate it. */
void pool_status(struct pool *pool, struct pool_status *status);
