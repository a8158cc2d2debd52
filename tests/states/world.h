/* world.h: the model in which the gate and the reconciler are tried: some disks, and a pool on
 * them.
 *
 * `truth` is what the disks really hold, and the product's functions never see it. The rest is what
 * the pool has stored or believes. The model stands in for the product's I/O, and asks the product
 * for every decision.
 *
 * A commit is atomic here, as history.h covers those that are not. A segment has a single stripe,
 * and all damage to the metadata is in a single page, so damage always lines up in the worst way.
 */
#pragma once
#include "fs/upkeep/next_step.h"
#include "tests/states/small_root.h"

enum {
    MODEL_SEGMENTS = 2 /* the first is there from the start, and a user may write the second */
};

struct truth {
    disk_set away;    /* it is missing */
    disk_set late;    /* it does not answer, but what it holds is good */
    disk_set failing; /* it can be read, but not written */
    disk_set worn;    /* it takes commits, but no repair and no copy of a column */
    disk_set forgot;  /* it has lost flushed writes, which its roots will show when they are read */
    disk_set rootless;
    disk_set has_page;               /* it has a good copy of the page that damage strikes */
    disk_set intact[MODEL_SEGMENTS]; /* it has a good column of the segment */
    disk_set cancelled;              /* the user has stopped what was intended for it */
};

/* The sets of `struct placement`. A segment that does not exist has no disks. */
struct record {
    disk_set disks, complete, damaged;
};

struct belief {
    disk_set writing; /* this is empty while the pool is closed */
    disk_set proved, excused, spare_files;
    struct record segments[MODEL_SEGMENTS];
    disk_set goal, absent_heirs, step_members; /* these belong to the run */
};

enum runner {
    RUN_BY_NOBODY,
    RUN_BY_HEALER,
    RUN_BY_COMMAND
};

/* Every field is made of bytes, so there is no padding. */
struct world {
    struct small_root root;
    struct truth truth;
    struct belief belief;
    uint8_t true_copies[MODEL_DISKS]; /* its pages files that have had every commit */

    struct {
        uint8_t needed[MODEL_SEGMENTS];
        bool has_loss[MODEL_SEGMENTS];
        bool has_lost_metadata, wants_repair;
    } stored;

    struct run {
        uint8_t runner;
        bool heals, repairs;
        bool has_taken[STEP_NONE];
        /* A step is taken in parts, so that anything can happen between them. */
        uint8_t step_kind, parts_done;
    } run;
};

/* ---- world.c: the pool and its disks ---- */

struct world world_new(unsigned disks, unsigned parity);
uint64_t world_key(const void *state);
void world_print(const void *state);

/* Returns the members that can be read and written. */
uint64_t world_working(const struct world *world);
uint64_t world_readable(const struct world *world);
uint64_t world_not_known_bad(const struct world *world);
struct placement world_placement(const struct world *world, unsigned segment);
struct evidence world_evidence(const struct world *world);

enum majority {
    MAJORITY_NEEDED,
    MAJORITY_WAIVED
};

/* Opens the pool if it is closed, and takes back every disk that works. Returns false, and changes
 * nothing, if the pool cannot be written. */
bool world_take_back(struct world *world, enum majority majority);
void world_commit(struct world *world);
/* Stops writing to some disks. The pool closes if that costs its quorum. */
void world_drop(struct world *world, uint64_t disks);
void world_end_run(struct world *world);
void world_kill(struct world *world);
/* Gives a segment new columns on the disks that take data. */
void world_write_segment(struct world *world, unsigned segment);
void world_delete_segment(struct world *world, unsigned segment);

/* ---- runs.c: what starts a run. Those that return false have been refused. ---- */

bool start_healer(struct world *world);
/* This adds a member again. It is also `replace`, if that names a disk of the same seat. */
bool start_add_again(struct world *world, unsigned disk);
/* This is `add` of a blank disk if `replaced` is NO_SLOT, and otherwise `replace` by one. */
bool start_join(struct world *world, unsigned replaced);
bool start_remove(struct world *world, unsigned disk);
/* `blank` are missing members that have a blank drive in their place. */
bool start_repair(struct world *world, uint64_t blank);
void cancel_run(struct world *world);

/* ---- steps.c: the reconciler ---- */

/* Takes the next part of a step, or ends the run. Returns a constant that says which. */
const char *advance_run(struct world *world);
/* Advances the run until it ends, and fails the search if it does not. */
void finish_run(struct world *world);

/* ---- oracle.c: the gate's rule, judged by the truth. Each fails the search if it is broken. ----
 */

int true_data_margin(const struct world *world, unsigned segment);
int true_metadata_margin(const struct world *world);
/* Tells whether a segment cannot be read from the disks that can be read now. */
bool is_truly_lost(const struct world *world, unsigned segment);

/* The data of a segment has left the disks `from`, at the user's wish. */
void judge_move(const struct world *before, const struct world *after, unsigned segment,
                uint64_t from);
void judge_release(const struct world *before, const struct world *after, unsigned disk);
void judge_fewer_copies(const struct world *before, const struct world *after);
/* The disk has been retired, and is being erased. */
void judge_erasing(const struct world *before, unsigned disk);

/* ---- recovery.c ---- */

/* Fails the search unless a pool that is idle reaches its intent once faults stop. */
void check_recovery(const struct world *world);
