/* job.h: the one piece of long work that runs at a time, with its progress and controls.
 *
 * That work is a command's, or else the healer's, which gives way to any command.
 *
 * Calls in this folder are made with the pool lock held unless they say otherwise, and those marked
 * "waits" drop it for a time (see fs/members/locks.h). The cleaner lock is taken before the commit
 * lock. Only the thread that has begun a job changes which members there are, so it may read that
 * with no lock.
 *
 * The files form layers, and each calls only those on the lines below its own:
 *
 *   upkeep.c                                   making and freeing, and the threads
 *   commands.c  scrub.c  healer.c              recording intent, and choosing a goal
 *   reconcile.c                                taking steps until the goal is reached
 *   take_back.c  newcomer.c  release.c         disks that return, join and retire
 *   mend.c  rewrite.c                          passes over the segments
 *   verify_segment.c  verify_metadata.c        checking and repairing
 *   outcome.c                                  recording what a check has shown
 *   cleaner.c  findings.c                      choosing what to move, and reporting
 *   spread.c  damage.c
 *   round.c                                    moving live data, a round at a time
 *   next_step.c  job.c */
#pragma once
#include "fs/pool/pool_private.h"
#include "fs/upkeep/upkeep.h"

enum worker {
    WORKER_NONE,
    WORKER_HEALER,
    WORKER_COMMAND
};

/* Why the running work should end early. A later one here overrides an earlier. */
enum stop {
    STOP_NONE,
    STOP_YIELD,   /* the healer is to give way to a command, and go on afterwards */
    STOP_SUSPEND, /* the job is to wait until the pool is next mounted */
    STOP_CANCEL   /* the job is to wait until it is asked for again */
};

/* When the healer may next look at one of the listed paths. */
struct look {
    int64_t due_ms;
    int64_t tried_ms, pause_ms; /* of the latest attempt; the pause is 0 if there has been none */
};

struct upkeep {
    struct pool *pool;

    /* `job_lock` guards these. Its holder takes no other lock, so that pausing, cancelling and
     * asking for progress never wait for a disk. */
    struct mutex job_lock;
    pthread_cond_t job_changed;
    enum worker worker;
    enum stop stop;
    const char *command; /* the name of the command that is running or waiting to, or NULL */
    struct upkeep_progress progress;
    int64_t started_ms;
    bool gave_way_paused; /* the healer's job was paused when it last gave way */
    int64_t heal_from_ms; /* the healer starts no work before this */

    /* Only the thread that has begun a job uses these. */
    uint64_t limit_bytes_per_s; /* 0 for no limit */
    uint64_t paced_bytes;       /* read since `paced_since_ms` */
    int64_t paced_since_ms;
    int64_t rested_ms;        /* when the job last yielded */
    uint64_t operations_seen; /* the pool's count of operations at that time */
    /* If it is set, job_yield asks it whether the work should start again. It may wait. */
    bool (*gives_way)(struct upkeep *upkeep);
    struct look looks[MAX_PATHS];
    uint64_t suspended_members; /* the healer leaves these to the next mount */
    unsigned suspended_jobs;
    struct healer *healer; /* only healer.c can see inside it */

    /* The cleaner's state, which the pool lock guards. */
    struct ticket_lock cleaner_lock; /* held for a round of cleaning */
    uint64_t spread_cursor;          /* the segment at which the search for one to spread goes on */
    pthread_cond_t cleaner_wanted;
    bool cleaner_may_have_work; /* while this is false, that thread sleeps */
    atomic_bool closing;        /* may be read without the lock */

    pthread_t threads[2]; /* the cleaner's and the healer's */
    size_t thread_count;
};

/* ---- Beginning and ending. Each of the first two is called with no lock held, and takes the pool
 * lock if it succeeds. The call that ends the work drops it. ---- */

/* Waits for the healer to give way. Gives -EBUSY if another command is running. `name` must be
 * static. */
int job_begin(struct upkeep *upkeep, const char *name, struct problem *problem);
/* Returns false if a command is running, or has only just ended. */
bool job_begin_healing(struct upkeep *upkeep);
/* Commits. Returns `result`, or else the commit's error, and explains it in `problem` if nothing
 * has yet. */
int job_end(struct upkeep *upkeep, int result, struct problem *problem);
void job_end_healing(struct upkeep *upkeep);
/* Makes the pool writable if it is not yet, with the disks that are present. Waits. */
int job_begin_writing(struct upkeep *upkeep, struct problem *problem);
/* Describes an error of the running job that has no better explanation. */
void job_explain(struct upkeep *upkeep, int error, struct problem *problem);

/* ---- Progress. These do not need the pool lock. ---- */

/* Shows what the healer is doing. `job` is NULL unless it is finishing a job, which can then be
 * paused and cancelled like a command. Both strings must be static. */
void job_show_healing(struct upkeep *upkeep, const char *work, const char *job);
void job_expect(struct upkeep *upkeep, uint64_t more_bytes);
void job_advance(struct upkeep *upkeep, uint64_t bytes);
/* Also counts the bytes against the job's rate limit. */
void job_advance_paced(struct upkeep *upkeep, uint64_t bytes);

/* ---- Giving way ---- */

/* These two do not need the pool lock. The second tells whether job_yield would now sleep or fail
 * at someone's request; `context` is the upkeep. */
enum stop job_stop(struct upkeep *upkeep);
bool job_should_yield(void *context);
/* Call it between steps, with neither the cleaner lock nor the commit lock held. It gives way to
 * the pool's users, and sleeps while the job is paused or ahead of its rate limit. Gives -ECANCELED
 * if the job is to stop. Waits. */
int job_yield(struct upkeep *upkeep);
