/* world.h: a pool on a simulated machine, with the states that a power cut may leave it in. */
#pragma once
#include "fs/upkeep/upkeep.h"
#include "tests/sim/compare.h"
#include "tests/sim/machine.h"

enum job_kind {
    JOB_NONE,
    JOB_ADD,
    JOB_REMOVE,
    JOB_REPLACE,
    JOB_RESHAPE,
    JOB_COMPACT
};

struct job {
    enum job_kind kind;
    unsigned new_bay, old_bay;
    uint64_t old_disk_id;
    struct pool_shape shape;
};

struct cut {
    struct machine *machine;
    bool recovers; /* is taken through recovery and repair, with cuts of their own */
};

struct world {
    struct machine *machine;
    struct rng rng;
    struct pool *pool; /* NULL while it is closed, as is `upkeep` */
    struct upkeep *upkeep;
    struct pool_shape shape;
    uint64_t drive_bytes, cache_bytes;
    bay_set listed;

    /* The files after each operation, from the last one that was acknowledged as durable. */
    struct model **history;
    size_t history_length;

    /* What the first promise still allows to be lost. */
    unsigned parity;
    bay_set counted_lost; /* disks that count as lost until they are repaired */
    bool has_bad_sectors;

    struct job job;         /* under way, so a recovery must be able to finish it */
    unsigned crash_odds;    /* 1 cuts power before every change to a drive; 0 never does */
    unsigned recovery_odds; /* how rarely a cut `recovers` */
    struct cut *cuts;       /* taken, and yet to be checked */
    size_t cut_count;
};

struct pool_shape random_shape(struct rng *rng, unsigned disks);

/* Creates a pool, and leaves it closed. Without a `shape`, the seed chooses one, and with no
 * `disks` they choose how many. */
struct world *world_new(uint64_t seed, unsigned disks, const struct pool_shape *shape);
/* The same pool, closed, on a machine that the new world takes over. It makes no cuts. */
struct world *world_fork(struct world *world, struct machine *machine);
/* A fork on a copy of the machine. */
struct world *world_after(struct world *world, enum outage outage);
void world_free(struct world *world);
/* Mounts a blank drive, and lists it from the next opening on. */
void world_insert(struct world *world, unsigned bay);

struct model *world_model(const struct world *world);
void world_record(struct world *world, struct model *model);
void world_keep_only(struct world *world, struct model *model);
/* Lasts until the next call. */
const struct pool_status *world_status(struct world *world);
/* Returns NULL if the pool has no disk at that bay's path. */
const struct disk_status *world_disk(struct world *world, unsigned bay);

/* Where on a drive a piece of a file is. */
struct location {
    struct machine *machine;
    struct node *shard;
    unsigned bay, first_row, rows;
};

/* Commits, and gives the longest piece of the file. */
struct location world_locate(struct world *world, uint64_t inode);

/* Why the last opening or job failed. */
extern struct problem last_problem;

int world_try_open(struct world *world, enum pool_access access, bool degraded);
void world_open(struct world *world, enum pool_access access, bool degraded);
/* Requires the pool to equal a state of the history, and returns that state. */
struct model *world_verify(struct world *world);
/* Opens for writing and verifies. From then on, the state that it found must never be lost. */
void world_start(struct world *world);
int world_try_sync(struct world *world);
void world_sync(struct world *world);
int world_try_stop(struct world *world);
void world_stop(struct world *world);
/* Cuts the power, and leaves the pool closed. */
void world_crash(struct world *world);
