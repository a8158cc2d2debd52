/* next_step.h: chooses what the pool does next, from what is intended and what is known.
 *
 * It is a pure function, so a test can try it in every state. reconcile.h carries the steps out,
 * for a command and for the healer alike. Both have first taken back what disks they can
 * (take_back.h), since that is what makes a pool writable. */
#pragma once
#include "fs/members/gate.h"

/* The jobs that concern the whole pool, as bits. They are stored in the counter WANTED_JOBS. */
enum wanted_job {
    WANTED_REPAIR = 1,
    WANTED_RESHAPE = 2,
    WANTED_COMPACT = 4,
};

/* The part of what is intended that one run of the reconciler works for. */
struct goal {
    uint64_t members; /* whole seats, whose intent is to be carried out */
    unsigned jobs;    /* a set of `enum wanted_job` */
    bool heals;       /* all damage that is known is to be mended */
    struct consent consent;
};

/* These are in the order in which they are chosen. */
enum step_kind {
    STEP_MEND_METADATA, /* repairs every copy, which makes disks current and proves them */
    STEP_DOUBT_SHARDS,  /* records the columns of the suspect members as damaged */
    STEP_MEND_DATA,     /* repairs segments and moves columns, the lowest margin first */
    STEP_SCRUB,         /* does the same, but reads every segment and record as well */
    STEP_DRAIN,         /* rewrites the data of the draining members elsewhere */
    STEP_RESHAPE,
    STEP_COMPACT,
    STEP_RETIRE,
    STEP_ADMIT,
    STEP_KEEP_FEWER_COPIES,
    STEP_SWEEP, /* deletes the shards that no segment names */
    STEP_NONE
};

struct step {
    enum step_kind kind;
    /* The one member to retire or admit, or else the members to doubt, move columns from, drain or
     * sweep. */
    uint64_t members;
};

/* `taken` has a bit for each kind of step that this run has taken, all of which must have ended
 * without an error. Only retiring and admitting are chosen again, so every run ends. */
struct step next_step(const struct root *root, const struct goal *goal,
                      const struct evidence *evidence, unsigned taken);
