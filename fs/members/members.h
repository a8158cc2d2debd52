/* members.h: the disks of an open pool, its quorum, and the roots that they hold.
 *
 * A member is known by its slot, and a set of members is a mask of slots. Every call is made with
 * the pool's lock held. Whatever changes a field below also holds the commit lock, so either lock
 * is enough to read them. Calls marked "waits" drop the pool's lock while the disks work. */
#pragma once
#include "fs/base/problem.h"
#include "fs/members/label.h"
#include "fs/members/locks.h"
#include "fs/members/root.h"

enum {
    MAX_PATHS = 2 * MAX_DISKS
};

struct member {
    struct disk *disk;        /* NULL while it is missing */
    char *path, *mount_point; /* where its label was last seen, or NULL */
    unsigned bad_labels;      /* a bit for each copy */
    struct {
        uint8_t valid_places, newest_place; /* of the roots file */
        uint64_t allocated_bytes;           /* of the pages file; 0 until it is known to exist */
    } copies[MAX_COPIES];
    bool has_moved;    /* since its location was saved */
    bool out_of_room;  /* it stopped taking commits because it is full */
    bool was_detached; /* it has been present since the pool was opened */
    bool was_late;     /* it is missing, and `path` did not answer when it was last looked at */
};

enum service {
    SERVICE_COMMAND, /* the pool is being opened, or is open for one command */
    SERVICE_MOUNTED, /* it holds users' changes, so it never gives up where that would lose them */
    SERVICE_ENDING,  /* it is being unmounted */
};

struct members {
    struct disk_context context;
    struct mutex *lock;
    struct ticket_lock *commit_lock;
    struct root root; /* the newest, with any change of membership that is about to be committed */
    struct member slots[MAX_DISKS];
    uint64_t writing;     /* those that take commits and new data */
    uint64_t resyncing;   /* those that have missed no page since a resync of them began */
    uint64_t uncommitted; /* those that no root names yet, and that take no data until one does */
    bool needs_no_majority;
    uint64_t sectors_repaired_at_opening;

    /* What decides how long a late disk is waited for. The commit lock is not needed to change
     * these, and the last needs no lock at all. */
    uint64_t demands, demands_met; /* users' changes and syncs: so far, and committed */
    uint64_t unwanted;             /* the member that the running job is to get rid of */
    bool page_reads_give_up;       /* once every copy is late, as the caller can try again */
    int64_t leave_out_from_ms;
    _Atomic enum service service;

    char *listed_paths[MAX_PATHS];
    bool listed_was_late[MAX_PATHS]; /* when it was last looked at, and is not in use since */
    size_t listed_count;
    /* Retired disks that were listed: never counted or written, but read as a last resort. */
    struct disk *former[MAX_PATHS];
    size_t former_count;
};

struct sector_counts {
    uint64_t checked, bad, repaired, lost;
    uint64_t late_disks; /* the members that were passed over somewhere for being late */
};

int members_new(const struct host *host, struct pool_locks *locks, struct disk_deadlines deadlines,
                size_t path_count, struct members **out);
void members_free(struct members *members);

uint64_t members_present(const struct members *members);
uint64_t members_missing(const struct members *members);
/* Those that are present and hold every page, as often as they should. */
uint64_t members_current(const struct members *members);
/* How many disks the pool is short of, if only `working` count. */
unsigned members_short_by(const struct members *members, uint64_t working);
/* How many more disks the metadata can lose and keep three copies. */
unsigned members_metadata_margin(const struct members *members, uint64_t working);
/* Its path, or else its id. */
const char *members_name(const struct members *members, unsigned slot, char buffer[20]);
/* Records where a present member is. */
int members_note_location(struct members *members, unsigned slot);

enum quorum {
    QUORUM_TO_OPEN,     /* more than half of the members, each with a root of its own */
    QUORUM_TO_CONTINUE, /* at least half of the members */
};

/* Returns 0 if the pool could commit with only these, or else -EROFS. */
int members_check_quorum(const struct members *members, uint64_t working, enum quorum quorum,
                         struct problem *problem);
/* Starts a new epoch on every disk that is present and has not failed. Returns -EROFS, and writes
 * nothing, without a quorum. Waits. */
int members_begin_writing(struct members *members, struct problem *problem);
/* Stops writing to `failed`, and to any other disk that has failed. Returns -EROFS if that leaves
 * no quorum. */
int members_drop(struct members *members, uint64_t failed, struct problem *problem);
/* Flushes the writing disks in parallel, and returns those that failed. Waits. */
uint64_t members_flush(struct members *members);
/* Makes `root` durable under a new version. All that it names must have been flushed. Waits. */
int members_publish(struct members *members, struct problem *problem);
/* Once the root is published: deletes the copies that it no longer needs. Nothing depends on their
 * going. */
void members_remove_spare_copies(struct members *members);

/* Has a member's drive find its bad labels and roots, however long that takes, so that
 * members_verify need not. Call it without the commit lock. Waits. */
void members_read_headers(struct members *members, unsigned slot);
/* Reads one member's labels and roots from the medium, and repairs them if asked. If it is late,
 * that goes into `counts` and is no error. Waits. */
int members_verify(struct members *members, unsigned slot, bool repair,
                   struct sector_counts *counts);

/* Reads a disk's roots into `member->copies`, and gives the newest. Returns -ENOENT if it has
 * none, and -ETIMEDOUT if it is late. Takes no lock. */
int member_read_roots(struct member *member, const uint8_t pool_id[POOL_ID_BYTES],
                      enum disk_wait wait, struct root *newest);
