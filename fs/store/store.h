/* store.h: file data, appended to coded segments and never changed in place.
 *
 * Every call in this folder is made with the pool's lock held, unless its header says otherwise.
 * Calls marked "waits" drop that lock while the disks work. */
#pragma once
#include "fs/meta/extents.h"
#include "fs/store/segment.h"

struct store;

int store_open(struct members *members, struct meta *meta, struct store **out);
/* Drops whatever was not committed. Called without the lock. */
void store_close(struct store *store);
/* Closes the segments that a crash left open, and removes what no commit named. Waits. */
int store_recover(struct store *store);

/* ---- Writing ---- */

enum {
    LARGE_STREAMS = 3,
    STREAM_SMALL = LARGE_STREAMS,
    STREAM_CLEANER,
    STREAMS
};

/* The most that a user's write appends, all or nothing. */
#define STORE_LARGEST_WRITE_BYTES MIB

/* A stream is an open segment. Gives the one for a file that is being written in order. */
unsigned store_stream_for(struct store *store, uint64_t inode);
void store_stream_done(struct store *store, uint64_t inode);

/* The cleaner may use the reserve on disks that it is about to free space on. */
struct stream_rules {
    uint64_t reserve_on, avoid;
};

/* Appends some of the bytes to a stream, and sets the length, segment and position of `extent`.
 * They are dead until store_add_live. Gives -ENOSPC if the disks have no room just now. Never
 * waits. */
int store_append(struct store *store, unsigned index, struct stream_rules rules,
                 const uint8_t *bytes, size_t length, struct extent *extent);
/* Call it between operations: it bounds the data that is on its way to the disks. Waits. */
void store_throttle(struct store *store);
/* Sees the runs that are in flight onto the disks. Returns false if there were none. Waits. */
bool store_land_runs(struct store *store);
/* Makes every stream start a new segment, so that the old ones can be rewritten. */
void store_close_streams(struct store *store);
/* Only those whose segment is at most `fill` full, and has that many dead bytes. */
void store_close_wasteful_streams(struct store *store, unsigned fill, uint64_t dead_bytes);

/* Tell the store of each extent that comes or goes. `shared` bytes may be named by others. */
int store_add_live(struct store *store, uint64_t segment, uint64_t length, bool shared);
int store_remove_live(struct store *store, uint64_t segment, uint64_t length);

/* ---- Committing, in this order, with the commit lock ---- */

/* Seals the open runs and saves the segments' records. Gives -ENODATA if some of their live data
 * reached too few disks to be read back. */
int store_checkpoint(struct store *store);
/* Starts the writes of the cut's runs. Waits. */
void store_start_writes(struct store *store);
/* After the flush, and members_drop. Returns true if a shard has failed since the cut was made, so
 * that its records are wrong and must not be published. Waits. */
bool store_finish_writes(struct store *store);
/* Gives, once each and pinned, the segments whose writing failed on some disk. */
struct segment *store_next_to_rescue(struct store *store);
/* Tells whether one has failed since the last cut. */
bool store_wants_commit(const struct store *store);
/* Once the root is durable: deletes the segments that it no longer needs. Waits. */
int store_reap(struct store *store);

/* ---- Upkeep ---- */

/* Saves every changed record, so that queries see it. Only between operations. */
int store_save(struct store *store);
/* Tells whether changed records have outgrown their share of memory. */
bool store_wants_saving(const struct store *store);
/* Removes the shard files that no segment places on a disk, and its empty folders. A disk that has
 * been retired has NO_SLOT. Every column that has moved must have been committed. Waits. */
int store_sweep(struct store *store, unsigned slot, struct disk *disk);
/* Rewrites the sectors of a shard that a disk could not read, as far as it can. Waits. */
void store_rewrite_sectors(struct store *store, struct disk *disk, const struct disk_range *range);
/* Lets go of data that was read ahead, and so of the disks that it came from. */
void store_drop_read_ahead(struct store *store);
