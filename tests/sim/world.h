/* world.h: a pool on a simulated machine, together with what the test expects of it.
 *
 * The simulator is made of these parts:
 *
 *   scenarios/, cases/   the tests: seeded random ones, and ones that set up one exact history
 *   workload.h, jobs.h   file operations and upkeep commands, each checked as it is done
 *   world.h              opens and closes the pool, and keeps the history of the model
 *   model.h, compare.h   what the files should be, and whether they are
 *   crash_images.h       copies of the drives as a crash would leave them, and their checks
 *   oracle.h             how much more the pool could truly lose, going by the drives' bytes
 *   damage.h, heap.h     bad sectors, lost files and failed allocations
 *   aimed_damage.h       bad sectors that leave one page or stripe with nothing to spare
 *   machine.h, drive.h   the host under the pool: drives with caches, faults, stalls and a clock
 *
 * Each operation that succeeds adds a model to the history, and each sync that succeeds drops all
 * but the last. So after any crash the pool must equal one of the models in the history.
 *
 * A function with "try" in its name returns the pool's error. The others fail the test on one. */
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

/* An upkeep command and its arguments. Each kind uses only the ones that it needs. */
struct job {
    enum job_kind kind;
    unsigned new_bay, old_bay;
    uint64_t old_disk_id;
    struct pool_shape shape;
};

struct crash_image {
    struct machine *machine;
    bool test_recovery; /* also write to it and repair it, with further crashes on the way */
};

struct world {
    struct machine *machine;
    struct rng rng;
    struct pool *pool; /* NULL while it is closed, as is `upkeep` */
    struct upkeep *upkeep;
    struct pool_shape shape;
    uint64_t drive_bytes; /* the size of each drive that is inserted */
    uint64_t cache_bytes; /* for metadata; 0 is the pool's default */
    bay_set listed;       /* the bays whose paths are given when the pool is opened */

    /* The files after each operation, from the last one that was acknowledged as durable. */
    struct model **history;
    size_t history_length;

    /* The pool must survive the loss of `parity` disks and two more sectors. These say how much of
     * that the test has used since the last full repair, so that it never asks for more. */
    unsigned parity;
    bay_set counted_lost;
    bool has_bad_sectors;

    struct job job;         /* that is under way, and that a recovery must be able to finish */
    unsigned crash_odds;    /* one in so many changes to a drive gets a crash image; 0 for none */
    unsigned recovery_odds; /* one in so many images gets `test_recovery`; 0 for none */
    struct crash_image *images; /* that are yet to be checked */
    size_t image_count;
};

/* Why the last opening or job failed. */
extern struct problem last_problem;

struct pool_shape random_shape(struct rng *rng, unsigned disks);

/* ---- Making worlds. Each starts with its pool closed. ---- */

/* These create a pool in the first bays. The seed chooses what is not given. */
struct world *world_new(uint64_t seed, unsigned disks, const struct pool_shape *shape);
struct world *world_new_any_shape(uint64_t seed, unsigned disks);
struct world *world_new_random(uint64_t seed);

/* Returns a world with the same history and expectations, which takes ownership of `machine`. It
 * takes no crash images until its `crash_odds` are set. */
struct world *world_fork(struct world *world, struct machine *machine);
/* Returns a fork whose drives are as an outage at this instant would leave them. */
struct world *world_after(struct world *world, enum outage outage);
/* Checks any crash images that are left. An open pool is dropped with no commit. */
void world_free(struct world *world);

/* ---- Disks ---- */

/* Mounts a blank drive, and lists it from the next opening on. */
void world_insert(struct world *world, unsigned bay);
/* Adds random disks to `counted_lost` until it has as many as the parity. */
void world_count_most_disks_lost(struct world *world);
/* Returns from one to as many bays as the pool can lose and still commit. */
bay_set world_choose_spare_disks(struct world *world);
/* Returns at least one listed bay, and often all of them. */
bay_set world_choose_any_disks(struct world *world);

/* ---- The history ---- */

/* Returns the newest model. */
struct model *world_model(const struct world *world);
/* Adds a model to the history, which takes over the caller's reference. */
void world_record(struct world *world, struct model *model);
/* Drops every other model from the history, because this one has become durable. */
void world_keep_only(struct world *world, struct model *model);
/* Requires the open pool to equal a model in the history, and returns that model. */
struct model *world_verify(struct world *world);

/* ---- Asking the open pool ---- */

/* The result is valid until the next call of either of these two. */
const struct pool_status *world_status(struct world *world);
/* Returns NULL if the pool has no disk at that bay's path. */
const struct disk_status *world_disk(struct world *world, unsigned bay);

/* Where on a drive a piece of a file is. */
struct location {
    struct node *shard;
    unsigned bay, first_row, rows;
};

/* Commits, and returns the location of the longest piece of a file. */
struct location world_locate(struct world *world, uint64_t inode);

/* ---- Opening, syncing and closing ---- */

int world_try_open(struct world *world, enum pool_access access);
void world_open(struct world *world, enum pool_access access);
/* These open for writing even without a majority, as `-o degraded` does. */
int world_try_open_degraded(struct world *world);
void world_open_degraded(struct world *world);
/* Opens for writing and verifies. From then on, the state that it found must never be lost. */
void world_start(struct world *world);

int world_try_sync(struct world *world);
void world_sync(struct world *world);

/* These close the pool, which acts as a sync if it was writable, and must leave no file open. */
int world_try_stop(struct world *world);
void world_stop(struct world *world);
/* Only closes the pool, if it is open. Late drives may keep files open, and the history stays. */
int world_try_close(struct world *world);
/* Cuts the power, and leaves the pool closed. */
void world_crash(struct world *world);
