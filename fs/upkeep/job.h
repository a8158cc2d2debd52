/* job.h: the one running job, with its progress and controls. Calls in this folder are made with
 * the pool's lock held unless they say otherwise; those marked "waits" drop it. */
#pragma once
#include "fs/pool/pool_private.h"
#include "fs/upkeep/upkeep.h"

struct upkeep {
    struct pool *pool;

    struct mutex job_lock; /* a leaf, so that control never waits for a disk */
    pthread_cond_t job_changed;
    struct upkeep_progress progress;
    int64_t started_ms;
    bool cancelled;

    /* Only the job's own thread uses these. */
    uint64_t limit_bytes_per_s, paced_bytes, operations_seen;
    int64_t paced_since_ms, rested_ms;

    /* Under the pool's lock. */
    struct ticket_lock cleaner_lock;
    pthread_t cleaner;
    pthread_cond_t cleaner_wanted;
    bool has_cleaner, committed;
    atomic_bool closing;
};

/* Takes the pool's lock, unless it fails. */
int job_begin(struct upkeep *upkeep, const char *name, struct problem *problem);
/* Commits, drops the lock, explains `result` if nothing has yet, and returns it. */
int job_end(struct upkeep *upkeep, int result, struct problem *problem);

/* These three need no lock. */
void job_expect(struct upkeep *upkeep, uint64_t more_bytes);
void job_advance(struct upkeep *upkeep, uint64_t bytes);
/* Sleeps while the job is paused or ahead of its rate. Gives -ECANCELED. Not with any lock or turn
 * held. */
int job_pace(struct upkeep *upkeep);

/* Between steps, with no turn held: paces the job, and gives way to the pool's users. Waits. */
int job_yield(struct upkeep *upkeep);
/* Makes the pool writable if it is not yet. Waits. */
int job_begin_writing(struct upkeep *upkeep, struct problem *problem);
