/* upkeep.h: the long jobs on an open pool, which are the same whether or not it is mounted.
 *
 * A job runs on its caller's thread beside any other use of the pool. There is one at a time; a
 * second gets -EBUSY. An unfinished job is finished by running it again, and by the healer unless
 * it was cancelled. A job returns -ECANCELED if it is stopped, and explains every error in
 * `problem`. A `disk` is a directory (absolute) or an id in hexadecimal. */
#pragma once
#include "fs/pool/pool.h"

struct upkeep;

/* Once this has been called, a writer that finds no room runs the cleaner. With `background`, and a
 * host that has threads, dead space also comes back by itself, and the pool heals itself. The pool
 * must outlive the upkeep. */
int upkeep_new(struct pool *pool, bool background, struct upkeep **out);
/* Call it before pool_close, once no job is running and nothing is writing. Accepts NULL. */
void upkeep_free(struct upkeep *upkeep);

/* Bytes of a file that are beyond recovery. */
struct damaged_range {
    uint64_t offset, length;
};

struct scrub_options {
    bool repair; /* without it, damage is only reported */
    /* Nobody has typed this repair. So it needs a majority, accepts no loss, and leaves cancelled
     * jobs alone. */
    bool unattended;
    uint64_t limit_bytes_per_s; /* 0 for no limit */
    uint64_t older_than_s;      /* pass over sound data that was verified more recently */
    /* Called at the end, with no lock held, once for each name of each damaged file. */
    void (*damaged_file)(void *context, const char *path, const struct damaged_range *ranges,
                         size_t range_count);
    void *context;
};

struct scrub_report {
    uint64_t sectors_checked, bad_sectors, repaired_sectors, lost_sectors;
    unsigned missing_disks, rebuilt_disks;
    uint64_t damaged_files;
    bool damaged_files_truncated; /* there were too many ranges to list them all */
    uint64_t metadata_faults;     /* records that contradict each other */
    bool repaired;                /* something was repaired (exit code 1) */
    bool damage_remains;          /* something still needs repair, or is lost (exit code 4) */
};

/* Verifies the whole pool. Finding damage is not an error. The report is filled in on -ECANCELED
 * too. What the user should know on the way, such as why a disk was not rebuilt, goes to the host's
 * report as a warning. */
int upkeep_scrub(struct upkeep *upkeep, const struct scrub_options *options,
                 struct scrub_report *report, struct problem *problem);

/* Makes an empty directory a member. For a member that is being removed or replaced, it calls that
 * off. */
int upkeep_add(struct upkeep *upkeep, const char *path, struct problem *problem);
/* Moves a member's data to the other disks, and retires it. For the new disk of a replacement, it
 * calls the replacement off. */
int upkeep_remove(struct upkeep *upkeep, const char *disk, struct problem *problem);
/* Rebuilds a member in the directory `path`. It succeeds once the old disk is retired, even if some
 * data was beyond recovery, which `report` then shows. */
int upkeep_replace(struct upkeep *upkeep, const char *disk, const char *path,
                   struct scrub_report *report, struct problem *problem);
/* Rewrites the data in another shape. `shape` must be complete, so start from the one that
 * pool_status gives. */
int upkeep_reshape(struct upkeep *upkeep, const struct pool_shape *shape, struct problem *problem);
/* Rewrites the segments that hold dead space, to give it back. */
int upkeep_compact(struct upkeep *upkeep, uint64_t *reclaimed_bytes, struct problem *problem);

enum {
    UPKEEP_FREED_NOTHING = 0,
    UPKEEP_FREED_SPACE = 1
};

/* Runs one round of what the background thread does. Returns one of those two, or an error. */
int upkeep_clean_once(struct upkeep *upkeep);

/* Tells whether the pool was opened to heal itself. */
bool upkeep_heals(const struct upkeep *upkeep);
/* Does whatever healing is due now, as the background thread does twice a second: it takes back
 * disks, mends known damage and finishes jobs. It gives way to any job. */
int upkeep_heal(struct upkeep *upkeep);

struct upkeep_progress {
    const char *job;     /* "check", "repair", "add", "remove", ... (static), or NULL when idle */
    const char *healing; /* what the healer is doing (static), or NULL */
    bool paused;
    uint64_t done_bytes, total_bytes;
    int64_t elapsed_ms;
};

/* These never wait for a disk. The last two return -ESRCH when no job is running. */
void upkeep_progress(struct upkeep *upkeep, struct upkeep_progress *out);
int upkeep_pause(struct upkeep *upkeep, bool paused);
int upkeep_cancel(struct upkeep *upkeep);
/* Cancels, durably, the jobs that the healer is finishing or would finish later. Gives the name of
 * the foremost, or NULL if there was none. It is a job itself, and so waits for the disks. */
int upkeep_cancel_unfinished(struct upkeep *upkeep, const char **job, struct problem *problem);

enum command_ending {
    COMMAND_CANCELLED,  /* the user wants it stopped */
    COMMAND_INTERRUPTED /* it is to go on when the pool is next mounted */
};

/* Stops the job that a command is running, if there is one. It leaves the healer alone. */
void upkeep_end_command(struct upkeep *upkeep, enum command_ending ending);
