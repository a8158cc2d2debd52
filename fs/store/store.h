/* store.h: file data, which is appended to coded segments and never changed in place.
 *
 * Every call in this folder is made with the pool lock held, unless its header says otherwise.
 * A call that "waits" drops that lock while the disks work (see fs/members/locks.h).
 * store_private.h lists the files of the folder in the order of their layers. */
#pragma once
#include "fs/meta/extents.h"
#include "fs/store/segment.h"
#include "fs/store/segment_view.h"

struct store;

/* `members` and `meta` must outlive the store. */
int store_open(struct members *members, struct meta *meta, struct store **out);
/* Drops whatever was not committed. Call it without the pool lock, once no other thread uses the
 * store. It accepts NULL. */
void store_close(struct store *store);
/* Closes the segments that a crash left open, and removes the shards that no commit named. Call it
 * before the first write. Waits. */
int store_recover(struct store *store);

/* ---- Writing ---- */

/* A stream gathers bytes into one open segment at a time, and is known by its index. */
enum {
    LARGE_STREAMS = 3, /* the first streams are lent to files that are written in order */
    STREAM_SMALL = LARGE_STREAMS, /* all other writes of users share this one */
    STREAM_CLEANER,               /* relocated data goes here */
    STREAMS
};

/* The most that a user's write appends, all or nothing. */
#define STORE_LARGEST_WRITE_BYTES MIB

/* Lends a large stream to a file that is being written in order, and returns its index. If all are
 * lent, the file takes over the one that was used least recently. */
unsigned store_stream_for(struct store *store, uint64_t inode);
/* Takes back the file's stream, if it has one. */
void store_stream_done(struct store *store, uint64_t inode);

/* Where an append may put its bytes. All fields are sets of members, and are empty for a user. */
struct stream_rules {
    uint64_t reserve_on; /* it may use the reserves of these, as it is about to free space there */
    uint64_t avoid;      /* it must put nothing on these */
    uint64_t prefer;     /* a new segment spans just these, as long as they all have room */
};

/* Appends as many of the bytes as fit in the stream's current run, and sets the length, segment and
 * position of `extent`. The bytes are dead until store_add_live. Returns -ENOSPC if the disks have
 * no room at this moment. It never waits. */
int store_append(struct store *store, unsigned index, struct stream_rules rules,
                 const uint8_t *bytes, size_t length, struct extent *extent);
/* Bounds the data that is on its way to the disks. Call it between operations. Waits. */
void store_throttle(struct store *store);
/* Finishes the writes of the runs that are sealed so far, without flushing them. Returns false if
 * none was in flight. Waits. */
bool store_land_runs(struct store *store);
/* Writes all that was appended to one stream, and flushes those of `set` that are writing. Returns
 * the members whose flush succeeded. A write that failed shows in its segment's record. Waits. */
uint64_t store_flush_stream(struct store *store, unsigned index, uint64_t set);
/* Makes every stream start a new segment, so that the old ones can be rewritten. */
void store_close_streams(struct store *store);
/* Does the same, but only where the segment is at most `fill` thousandths full and has at least
 * `dead_bytes` that no extent names. */
void store_close_wasteful_streams(struct store *store, unsigned fill, uint64_t dead_bytes);
/* Makes one stream start a new segment, unless the one that it has lies on just those members. */
void store_close_stream_unless_on(struct store *store, unsigned index, uint64_t disks);

/* These tell the store of each extent that comes or goes. `shared` means that other extents may
 * name the same bytes. Both return -EIO if the segment does not exist. */
int store_add_live(struct store *store, uint64_t id, uint64_t length, bool shared);
int store_remove_live(struct store *store, uint64_t id, uint64_t length);

/* ---- Reading ahead (read_request.h has the reads themselves) ---- */

/* Tells whether reads have lately had to wait for the disks, so that reading ahead would help. */
bool store_is_cold(struct store *store);
/* Starts reading `length` bytes of an extent, from `skip` bytes into it. It is only a hint, so it
 * cannot fail. */
void store_read_ahead(struct store *store, const struct extent *extent, uint64_t skip,
                      uint64_t length);
/* Lets go of the data that was read ahead, and so of the disks that it came from. */
void store_drop_read_ahead(struct store *store);

/* ---- Committing: in this order, and with the commit lock held too ---- */

/* Returns a segment in which a write has failed, so that its data can be moved, or NULL if there is
 * no more. Each failure is reported once. The caller must unpin the segment. */
struct segment *store_next_to_rescue(struct store *store);
/* Seals the runs that are filling, and saves the segments' records. Returns -ENODATA if some live
 * data reached too few disks to be read back. */
int store_checkpoint(struct store *store);
/* Starts the writes of all the checkpoint's runs, so that a flush which is queued next covers them.
 * Waits. */
void store_start_writes(struct store *store);
/* Collects those writes. Call it after the flush and members_drop. Returns true if a shard has
 * failed since the checkpoint, whose records are then wrong and must not be published. Waits. */
bool store_finish_writes(struct store *store);
/* Deletes the segments that were dead at the checkpoint. Call it only once the root is durable.
 * Waits. */
int store_reap(struct store *store);

/* ---- Upkeep ---- */

/* Tells whether a shard has failed since the last checkpoint, so that data awaits a rescue. */
bool store_wants_commit(const struct store *store);
/* Tells whether the changed records have outgrown their share of memory. */
bool store_wants_saving(const struct store *store);
/* Saves every changed record, so that queries see it. Call it only between operations. An error
 * breaks the database. */
int store_save(struct store *store);
/* Removes from a disk the shard files that no segment places there, and its empty folders. `slot`
 * is NO_SLOT for a disk that has been retired. Every move of a column must have been committed.
 * Waits. */
int store_sweep(struct store *store, unsigned slot, struct disk *disk);
/* Rewrites the sectors of a shard that a disk could not read, as far as it can. Waits. */
void store_rewrite_sectors(struct store *store, struct disk *disk, const struct disk_range *range);
