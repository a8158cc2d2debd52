/* margin.h: the parts of the scenario that holds a pool to its true margin.
 *
 *   margin.c          plays the steps, and interrupts them
 *   margin_actions.c  what a step may ask of the pool
 *   margin_harm.c     what may befall the disks between steps
 *   margin_judge.c    the rules that must hold after every step
 *   margin_ending.c   the way back to health that every history must have
 *
 * A bay is "present" if it is listed and mounted, and "working" if it is also not troubled. */
#pragma once
#include "tests/sim/oracle.h"
#include "tests/sim/world.h"

enum {
    MOST_CALL_OFFS = 64
};

/* A replacement that the user has asked to call off, by the ids of its disks. */
struct call_off {
    uint64_t old_id, new_id;
};

enum interruption {
    UNINTERRUPTED,
    CANCELLED,
    KILLED,
    POWER_CUT
};

/* What is known of the step that is being played. */
struct step {
    enum interruption interruption;
    unsigned changes_left;    /* to a drive, until the interruption; 0 once it has happened */
    struct machine *survivor; /* what a kill or a power cut has left, if there was one */
    bool stores_new_data;
    bool has_interrupted_a_job;
    bool has_read_everything;      /* a scrub has verified the whole pool */
    struct truth *cached, *stored; /* the present disks before the step, in each view */
};

/* One history: a world, and what the test has done to it. */
struct trial {
    struct world *world;
    struct step step;
    /* These bays have been failing, full or absent at some time since the pool was opened. The pool
     * may have stopped using them, even if they are sound again. */
    bay_set troubled;
    /* These bays have damage of which nothing has told the pool. */
    bay_set silently_damaged;
    struct root_stamp acknowledged; /* the newest root when a sync last succeeded */
    bool repair_is_unfinished;      /* so the next one may pass over what that one read */
    bool is_split;                  /* an opening was refused as a split, which ends the history */
    struct call_off call_offs[MOST_CALL_OFFS];
    unsigned call_off_count;
    struct drive old_copies[BAYS]; /* to which a disk can be rolled back */
};

typedef void action(struct trial *trial);

/* How the pool is opened for a step, if it is not open already. */
enum opening {
    AS_MOUNT,
    AS_DEGRADED_MOUNT,
    AS_COMMAND /* It is closed again at the end of the step. */
};

/* ---- margin.c ---- */

/* Plays and judges a step that is not interrupted. A crash in any step replaces `trial->world`. */
void trial_play_calm_step(struct trial *trial, action *act, enum opening opening);
/* If the pool is open, this ends it by an unmount or a crash, which is judged as a step. */
void trial_stop_pool(struct trial *trial);
/* Ends the machine's life at this instant, as far as the history goes. The old machine runs on
 * until the step is over, but nothing that it does matters any more. */
void trial_crash(struct trial *trial, enum outage outage);

/* ---- margin_actions.c. An action is given an open pool, which may refuse what it asks. ---- */

/* Does a random one of all the writes and commands. */
action action_any;
action action_write, action_check, action_repair, action_unmount, action_crash;
/* Runs `world->job`, which stays set so that it can be run again. */
action action_run_job;

/* ---- margin_harm.c ---- */

struct harm;

/* The choice depends on whether the last step has interrupted a job. */
const struct harm *harm_choose(struct trial *trial);
bool harm_needs_closed_pool(const struct harm *harm);
/* Does nothing if the pool could not survive it. */
void harm_do(struct trial *trial, const struct harm *harm);
/* Ends the faults of those bays, and gives them their room back. */
void harm_end_faults(struct world *world, bay_set bays);

bay_set bays_present(const struct world *world);
/* Returns the present bays that are full, or whose fault has failures left. */
bay_set bays_faulty(const struct world *world);
/* Tells whether all that was acknowledged can be read from the working bays alone. */
bool working_bays_suffice(const struct trial *trial);

/* ---- margin_judge.c. Each of these fails the test if its rule is broken. ---- */

/* `world` is the trial's own or a copy of it, and its pool is open. */
void judge_claim(const struct trial *trial, struct world *world);
/* Compares the drives with what `trial->step` recorded of them. */
void judge_lowering(const struct trial *trial);
/* Reads a copy of the pool, and judges its claim too. It may set `is_split`. */
void judge_files(struct trial *trial);

/* ---- margin_ending.c ---- */

/* Brings every disk back, and requires a repair and the unfinished jobs to leave a healthy pool
 * whose true margin is at least its parity. It leaves the pool closed. */
void ending_require_way_back(struct trial *trial);
/* The pool must be healthy and closed. It is of no further use afterwards. */
void ending_replace_from_stale_minority(struct trial *trial);
