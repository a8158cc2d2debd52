/* meta.h: the metadata database. Every call on it, here and in the headers for each kind of
 * record, is made with the pool's lock held.
 *
 * Changes gather in one transaction until meta_checkpoint. There is no undo: an error while changes
 * are pending breaks the database, after which every call fails with -EIO and nothing more is
 * committed. Records that make no sense give -EIO too. A page that is late gives -ETIMEDOUT, which
 * breaks nothing if the caller only reads, and has said so with `page_reads_give_up`. */
#pragma once
#include "fs/meta/pages.h"

struct meta;

enum disk_counter {
    USED_BYTES,
    READ_ERRORS,
    WRITE_ERRORS,
    CHECKSUM_ERRORS,
    DISK_COUNTERS
};

/* These numbers are stored. */
enum counter {
    NEXT_INODE = 0,
    NEXT_COOKIE = 1,
    NEXT_SEGMENT = 2,
    INODE_COUNT = 3,
    LIVE_BYTES = 4,     /* that some extent names */
    CAPACITY_BYTES = 5, /* that the segments would hold with no waste */
    LAST_SCRUB = 6,
    REPAIR_STARTED = 7, /* the pass of a repair that has not finished, or 0 */
    SCRUB_PASS = 8,
    METADATA_FAULTS = 9,     /* that the last scrub left */
    METADATA_TO_REPAIR = 10, /* bad copies that it left */
    FIRST_DISK_COUNTER = 64,
    COUNTERS = FIRST_DISK_COUNTER + MAX_DISKS * DISK_COUNTERS,
};

/* Makes the schema if the page store is empty. */
int meta_open(struct pages *pages, uint64_t cache_bytes, struct meta **out,
              struct problem *problem);
void meta_close(struct meta *meta);

/* Change them in place; meta_checkpoint stores them. */
uint64_t *meta_counters(struct meta *meta);
uint64_t *meta_disk_counters(struct meta *meta, unsigned slot);

/* Announces a change that is held in memory for now, as if it had been made. */
void meta_touch(struct meta *meta);
bool meta_has_changes(const struct meta *meta);
/* Tells whether the changes have outgrown their share of memory. */
bool meta_wants_commit(struct meta *meta);
/* How long each pages file will be, as far as is known yet. */
uint64_t meta_file_bytes(const struct meta *meta);
/* Ends the transaction, leaving its pages in the page store. */
int meta_checkpoint(struct meta *meta);

/* For an operation that failed half done. Returns `error`. */
int meta_break(struct meta *meta, int error);
/* The error that broke it, or 0. */
int meta_failure(const struct meta *meta);

/* Where each member's label was last seen. */
int meta_load_locations(struct meta *meta, struct members *members);
int meta_save_location(struct meta *meta, unsigned slot, const struct member *member);
/* Retired disks are remembered, so that a command which has finished can be run again. */
int meta_save_retired(struct meta *meta, uint64_t id, const char *path);
/* Returns 0 if one had this id or this path, or else -ENOENT. */
int meta_find_retired(struct meta *meta, uint64_t id, const char *path);
