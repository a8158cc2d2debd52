/* reconcile.h: takes the steps that next_step chooses, until there is none left. */
#pragma once
#include "fs/upkeep/next_step.h"
#include "fs/upkeep/verify.h"

/* One run of the reconciler. Start from zero but for the first two fields, and end by
 * concluding the findings or freeing their damage. */
struct reconciliation {
    struct upkeep *upkeep;
    struct goal goal;
    /* Is called before each step, unless it is NULL. */
    void (*announce)(struct reconciliation *run, enum step_kind kind);

    struct findings findings;
    unsigned taken; /* as next_step takes it */
    unsigned replaced_disks;
    uint64_t may_have_strays;
};

/* Stores the goal, so that it is pursued after an interruption, and commits that together with
 * whatever has been changed in the root. It needs the commit lock. Waits. */
int reconcile_record_goal(struct reconciliation *run);
/* Does the opposite for some members and a set of `enum wanted_job`, with the next commit. Waits.
 */
void reconcile_stop_pursuing(struct pool *pool, uint64_t members, unsigned jobs);

/* Ends at the first step that fails, or else when no step is left. That need not mean that the goal
 * is reached, as the gate may refuse. A goal that is cancelled, or that cannot be reached unless
 * the user deletes files, is no longer pursued. Waits. */
int reconcile(struct reconciliation *run, struct problem *problem);
/* Returns 0 if every member of the goal is as intended, and otherwise says what is in the way.
 * Waits. */
int reconcile_check_members(struct reconciliation *run, struct problem *problem);
