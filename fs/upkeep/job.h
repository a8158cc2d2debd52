/* job.h: the one running job, with its progress and controls.
 *
 * Calls in this folder are made with the pool lock held unless they say otherwise, and those marked
 * "waits" drop it for a time (see fs/members/locks.h). The cleaner lock is taken before the commit
 * lock. */
#pragma once
#include "fs/pool/pool_private.h"
#include "fs/upkeep/upkeep.h"

struct upkeep {
    struct pool *pool;

    /* `job_lock` guards these. Its holder takes no other lock, so that pausing, cancelling and
     * asking for progress never wait for a disk. */
    struct mutex job_lock;
    pthread_cond_t job_changed;
    struct upkeep_progress progress;
    int64_t started_ms;
    bool cancelled;

    /* Only the job's own thread uses these. */
    uint64_t limit_bytes_per_s; /* 0 for no limit */
    uint64_t paced_bytes;       /* read since `paced_since_ms` */
    int64_t paced_since_ms;
    int64_t rested_ms;        /* when the job last yielded */
    uint64_t operations_seen; /* the pool's count of operations at that time */

    /* The cleaner's state, which the pool lock guards. */
    struct ticket_lock cleaner_lock; /* held for a round of cleaning */
    pthread_t cleaner;
    pthread_cond_t cleaner_wanted;
    bool has_cleaner;           /* the background thread was started */
    bool cleaner_may_have_work; /* while this is false, that thread sleeps */
    atomic_bool closing;        /* may be read without the lock */
};

/* Call it with no lock held. It takes the pool lock, unless it gives -EBUSY because another job is
 * running. `name` must be static. */
int job_begin(struct upkeep *upkeep, const char *name, struct problem *problem);
/* Commits and drops the pool lock. Returns `result`, or else the commit's error, and explains it in
 * `problem` if nothing has yet. */
int job_end(struct upkeep *upkeep, int result, struct problem *problem);

/* These three keep the job's progress, and do not need the pool lock. */
void job_expect(struct upkeep *upkeep, uint64_t more_bytes);
void job_advance(struct upkeep *upkeep, uint64_t bytes);
/* Also counts the bytes against the job's rate limit. */
void job_advance_paced(struct upkeep *upkeep, uint64_t bytes);

/* Call it between steps, with neither the cleaner lock nor the commit lock held. It gives way to
 * the pool's users, and sleeps while the job is paused or ahead of its rate limit. Gives -ECANCELED
 * if the job has been cancelled. Waits. */
int job_yield(struct upkeep *upkeep);
/* Makes the pool writable if it is not yet. Waits. */
int job_begin_writing(struct upkeep *upkeep, struct problem *problem);
