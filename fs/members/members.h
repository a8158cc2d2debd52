/* members.h: the disks of an open pool, its quorum, and the roots that they hold.
 *
 * A member is a disk that the root lists. It is known by its slot, which is its index in that list,
 * and a set of members has one bit for each slot. These words describe a member:
 *
 *   present      Its directory is open. Every other member is missing.
 *   writing      It is present, and is sent every commit.
 *   current      It is present, and has as many complete pages files as root_copies asks for.
 *   stale        It is present but not current: it has missed a commit, or a pages file is ruined.
 *                It may be writing all the same, and a repair makes it current.
 *   proved       It has been writing since the latest repair of the metadata began, and that repair
 *                has left no bad page on it. This counts only once that repair has ended.
 *   trusted      It is present, can be read and written, and is not suspect. Only such members
 *                count in the margin that status reports.
 *   not known bad
 *                It is trusted, or else is only suspect or late.
 *   excused      It was absent when a user asked for a rebuild, so the majority is counted without
 *                it for as long as the pool needs that (quorum.h).
 *   uncommitted  It has just been added, and no durable root lists it. It is given no data.
 *   unanswered   It is missing only because it was late (late.h).
 *   leaving, joining, suspect, damaged, bypassed
 *                These are stored in the root, and root.h defines them.
 *
 * Once the pool is open, the fields here change only with the pool lock and the commit lock both
 * held (locks.h), so either is enough to read them. The exceptions are marked. A function that
 * "waits" drops the pool lock while the disks work. */
#pragma once
#include "fs/base/problem.h"
#include "fs/members/label.h"
#include "fs/members/locks.h"
#include "fs/members/quorum.h"

enum {
    MAX_PATHS = 2 * MAX_DISKS, /* former members may be listed too */
    MEMBER_NAME_BYTES = 20
};

/* What is known of one of a member's roots files, and of the pages file with the same number. */
struct member_copy {
    uint8_t valid_places;     /* a bit for each place that holds a root of this pool */
    uint8_t newest_place;     /* the place of the newer root */
    bool read_has_failed;     /* when it was last read, so it may hold a root that was not seen */
    uint64_t allocated_bytes; /* the length of the pages file, or 0 until it is known to exist */
};

struct member {
    /* NULL while it is missing. */
    struct disk *disk;
    /* Where its label was last seen. Both are NULL if that is not known. */
    char *path, *mount_point;
    /* The copies of its label that were bad when it was opened, and are yet to be rewritten. */
    unsigned bad_labels;
    /* The commit lock alone guards these, as they change while the pool lock is dropped. */
    struct member_copy copies[MAX_COPIES];
    /* The database does not hold this path and mount point yet. */
    bool has_moved;
    /* It stopped writing because it is full. */
    bool out_of_room;
};

/* What the pool is being used for, which decides whether a late disk may be given up on. */
enum service {
    SERVICE_COMMAND, /* it is being opened, or is open for one command */
    SERVICE_MOUNTED, /* it holds users' changes, so it never gives up where that would lose them */
    SERVICE_ENDING,  /* it is being unmounted */
};

struct members {
    struct disk_context context;
    struct mutex *lock; /* the pool lock */
    struct ticket_lock *commit_lock;

    /* The newest root, with any change of membership that is about to be committed. */
    struct root root;
    struct member slots[MAX_DISKS];
    uint64_t writing, proved, uncommitted, excused;
    bool excuses_any; /* the pool was opened with the option `degraded` */
    uint64_t sectors_repaired_at_opening;

    /* The next group decides how long a late disk is waited for (late.c). The pool lock alone
     * guards it. */

    /* How many changes and syncs users have asked for, and how many of those are committed. While
     * they differ, someone is waiting for a commit. */
    uint64_t demands, demands_met;
    /* The members that the running job is to remove or replace. */
    uint64_t unwanted;
    /* The running job is a repair that a user has typed on a pool opened with `degraded`. */
    bool repair_is_forced;
    /* The holder of the pool lock only reads, and can start again. So a read of a page gives up as
     * soon as every copy is late. */
    bool page_reads_give_up;
    /* No disk is left out before this time. */
    int64_t leave_out_from_ms;
    /* This needs no lock. */
    _Atomic enum service service;

    /* The directories that the pool was opened with or has been given since, whether or not they
     * are members. */
    char *listed_paths[MAX_PATHS];
    /* It did not answer when it was last looked at, and has not been in use since. */
    bool listed_was_late[MAX_PATHS];
    /* Its newest root at the opening, or NULL if the pool's own root superseded that. */
    struct root *doubted_roots[MAX_PATHS];
    size_t listed_count;

    /* The pool lock alone guards these (last_resort.h). */
    struct last_resort {
        struct disk *disk;
        bool is_settled; /* it has shown that it is no member, so it need not be asked again */
    } last_resorts[MAX_PATHS];
    size_t last_resort_count;
};

/* What verifying has found so far. Each function that takes this adds to it. */
struct sector_counts {
    uint64_t checked, bad, repaired, lost;
    uint64_t late_disks;    /* the members that were passed over somewhere for being late */
    uint64_t damaged_disks; /* the members that were left with bad labels, roots or pages */
};

/* ---- Who the members are (members.c) ---- */

/* Makes a set with no members, for assemble.h to fill. `locks` must outlive it. Returns 0 or
 * -ENOMEM. */
int members_new(const struct host *host, struct pool_locks *locks, struct disk_deadlines deadlines,
                size_t path_count, struct members **out);
/* Releases the disks. It accepts NULL, and needs no lock as no other thread may be left. */
void members_free(struct members *members);

/* These need either lock. */
uint64_t members_present(const struct members *members);
uint64_t members_missing(const struct members *members);
uint64_t members_current(const struct members *members);
uint64_t members_trusted(const struct members *members);
uint64_t members_not_known_bad(const struct members *members);
/* Tells whether a disk in that health can be read and written. It needs no lock. */
bool disk_health_is_trusted(const struct disk_health *health,
                            const struct disk_deadlines *deadlines);
/* Returns the member's path, or if that is not known its id, which it writes to `buffer`. */
const char *members_name(const struct members *members, unsigned slot,
                         char buffer[MEMBER_NAME_BYTES]);

/* Records where a present member is. It needs both locks, or only the pool lock while the pool is
 * being opened. Returns 0 or -ENOMEM. */
int members_note_location(struct members *members, unsigned slot);

/* ---- Whether they are enough (quorum.c) ---- */

/* Returns those of `set` that have had no write error. All of `set` must be present. */
uint64_t members_without_failed(const struct members *members, uint64_t set);
/* Does the same for all the members that are present, and not withheld. */
uint64_t members_working(const struct members *members);

/* Returns the members that may not be written, as they are bypassed and their newest root may not
 * have been read. A forced repair withholds none. Needs the pool lock. */
uint64_t members_withheld(const struct members *members);
/* Marks the members that an opening goes on without, if it has no majority. Needs both locks. */
void members_note_bypassed(struct members *members);

/* Returns every member if the pool was opened with `degraded`. Needs either lock. */
uint64_t members_excused(const struct members *members);
/* Excuses the members that cannot vote now. Needs both locks. */
void members_excuse_absent(struct members *members);
/* Ends the excuses of members that are writing, and all of them if the pool has a quorum anyway or
 * is not writing. Needs both locks. */
void members_end_needless_excuses(struct members *members);

/* Returns 0 if the pool could commit with only `working`, or else -EROFS. Needs the pool lock. */
int members_check_quorum(const struct members *members, uint64_t working, enum quorum quorum,
                         struct problem *problem);
/* Stops writing to `failed`, and to any other disk that has had a write error. Returns -EROFS if
 * that leaves no quorum. Needs both locks. */
int members_drop(struct members *members, uint64_t failed, struct problem *problem);

/* ---- Writing new roots (publish.c). All of these need both locks. ---- */

/* Starts an epoch on every disk that is present and has not failed. If they are no quorum, or the
 * pool has a feature that this program may not write, it returns -EROFS and writes nothing. If it
 * fails once it has begun to write, no member is left writing. A disk becomes suspect if it is
 * among `with_shards`, and has none. Waits. */
int members_begin_writing(struct members *members, uint64_t with_shards, struct problem *problem);
/* Flushes the writing disks in parallel, and returns those that failed. Waits. */
uint64_t members_flush(struct members *members);
/* Makes `members->root` durable under the next version. All that it names must have been flushed.
 * Drops the disks that fail, and returns -EROFS if that leaves no quorum, or -ENOMEM. After an
 * error the root may or may not be on some disks. Waits. */
int members_publish(struct members *members, struct problem *problem);
/* Tells whether some writing member has pages files or roots files beyond root_copies. */
bool members_have_spare_files(const struct members *members);
/* Starts to delete those files. Call it only once the root is published, and the gate has allowed
 * it. It does no harm if they stay. */
void members_remove_spare_copies(struct members *members);

/* ---- Reading and repairing a disk's headers, which are its labels and roots (headers.c) ---- */

/* Reads a member's headers and discards them, however long that takes. The disk then knows its bad
 * sectors, so members_verify is quick. Needs the pool lock, without the commit lock. Waits. */
void members_read_headers(struct members *members, unsigned slot);
/* Reads a present member's headers from the medium, and repairs them if asked. A late disk goes
 * into `counts`, so the only error is -ENOMEM. Needs both locks. Waits. */
int members_verify(struct members *members, unsigned slot, bool repair,
                   struct sector_counts *counts);

/* Reads a disk's roots, notes their places in `member->copies`, and gives the newest. Returns
 * -ENOENT if it has none of this pool, -ETIMEDOUT if it is late, or -ENOMEM. Takes no lock. */
int member_read_roots(struct member *member, const uint8_t pool_id[POOL_ID_BYTES],
                      enum disk_wait wait, struct root *newest);

bool member_roots_failed_to_read(const struct member *member);

/* For assertions. */
static inline bool members_both_locks_are_held(const struct members *members)
{
    return mutex_is_held(members->lock) && ticket_lock_is_held(members->commit_lock);
}
