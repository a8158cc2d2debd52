/* meta.h: the metadata database. Every call on it but meta_close, here and in the header for each
 * kind of record, is made with the pool lock held, and none drops it.
 *
 * Changes gather in one transaction until meta_checkpoint. There is no undo: an error while changes
 * are pending breaks the database, after which every call fails with -EIO and nothing more is
 * committed. Any call that reads or writes records can give these errors:
 *
 *   -EIO        a page is lost, a record makes no sense, or the database is broken
 *   -ETIMEDOUT  a page is late; this breaks nothing if the caller only reads, and has said so with
 *               `members->page_reads_give_up`
 *   -ENOMEM     memory ran out */
#pragma once
#include "fs/meta/pages.h"

struct meta;

/* Each member has these counters. Their order is stored. */
enum disk_counter {
    USED_BYTES, /* by its shards */
    READ_ERRORS,
    WRITE_ERRORS,
    CHECKSUM_ERRORS,
    DISK_COUNTERS
};

/* The pool's counters. These numbers are stored. */
enum counter {
    NEXT_INODE = 0,
    NEXT_COOKIE = 1,
    NEXT_SEGMENT = 2,
    INODE_COUNT = 3,
    LIVE_BYTES = 4,         /* the bytes that some extent names */
    CAPACITY_BYTES = 5,     /* what the segments would hold with no waste */
    LAST_SCRUB = 6,         /* when one last finished, in seconds since 1970 */
    REPAIR_STARTED = 7,     /* the first pass of a repair that has not finished, or 0 */
    SCRUB_PASS = 8,         /* the number of the latest pass of a repair over the segments */
    METADATA_FAULTS = 9,    /* the unreadable or contradictory records that the last scrub found */
    OLD_BAD_COPIES = 10,    /* format 1's count of bad copies of metadata, on whichever disks */
    LOST_PAGES = 11,        /* the pages and nodes of which no good copy was found */
    WANTED_JOBS = 12,       /* a set of `enum wanted_job`, which a mount goes on with */
    REPAIR_LIMIT = 13,      /* the rate of the wanted repair in bytes a second, or 0 */
    REPAIR_OLDER_THAN = 14, /* it passes over what was verified within so many seconds */
    FIRST_DISK_COUNTER = 64,
    COUNTERS = FIRST_DISK_COUNTER + MAX_DISKS * DISK_COUNTERS,
};

/* Makes the schema if the page store is empty. `pages` must outlive the database. Returns
 * -EPROTONOSUPPORT if the schema is newer than this program, which is the only error that it
 * describes in `problem`. */
int meta_open(struct pages *pages, uint64_t cache_bytes, struct meta **out,
              struct problem *problem);
/* Discards the open transaction. Accepts NULL. */
void meta_close(struct meta *meta);

/* These lend arrays that are indexed by `enum counter` and by `enum disk_counter`. The caller
 * changes them in place, and meta_checkpoint stores them. */
uint64_t *meta_counters(struct meta *meta);
uint64_t *meta_disk_counters(struct meta *meta, unsigned slot);

/* Makes meta_has_changes true, for a change that the caller still holds in memory. */
void meta_touch(struct meta *meta);
/* Tells whether anything has changed since the last checkpoint. */
bool meta_has_changes(const struct meta *meta);
/* Tells whether the changes have outgrown their share of memory. */
bool meta_wants_commit(struct meta *meta);
/* Returns how long each pages file will be, as far as is known yet. */
uint64_t meta_file_bytes(const struct meta *meta);
/* Ends the transaction, leaving its pages in the page store. Any error breaks the database. */
int meta_checkpoint(struct meta *meta);

/* Breaks the database, for an operation that failed half done. Returns `error`. */
int meta_break(struct meta *meta, int error);
/* Returns the error that broke it, or 0. */
int meta_failure(const struct meta *meta);

/* ---- Where disks were last seen (locations.c) ---- */

/* Fills in the path and mount point of each member that has none yet. */
int meta_load_locations(struct meta *meta, struct members *members);
/* Deletes the slot's record if `member` has no path. */
int meta_save_location(struct meta *meta, unsigned slot, const struct member *member);
/* Retired disks are remembered, so that a command which has finished can be run again, and so that
 * one which comes back with commits of its own is noticed. */
int meta_save_retired(struct meta *meta, const struct root_member *record,
                      const struct member *member);
/* Gives the mount point that a retired disk at that path lay under, or else an empty string. */
int meta_retired_mount_point(struct meta *meta, const char *path, char out[PATH_MAX]);
/* Tells whether the disk with that id is retired, and had been sent a root of at least that version
 * by then. Format 1 kept no version, so a disk that it retired is taken to have had every root. */
int meta_retired_was_sent(struct meta *meta, uint64_t id, struct version version, bool *was_sent);
/* Returns 0 if a retired disk had this id or this path, or else -ENOENT. */
int meta_find_retired(struct meta *meta, uint64_t id, const char *path);
