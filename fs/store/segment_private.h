/* segment_private.h: the changes that the other files of this folder make to segments. */
#pragma once
#include "fs/store/segment.h"

struct segment_cache;

int segment_cache_new(struct segment_cache **out);
/* Frees every segment, even if it is pinned or changed. It needs no lock, and accepts NULL. */
void segment_cache_free(struct segment_cache *cache);

/* Pins a segment that the metadata names, so that its absence is damage and gives -EIO. */
int segment_get_named(struct store *store, uint64_t id, struct segment **out);
/* Pins again a segment that the caller has pinned. */
void segment_hold(struct segment *segment);

/* ---- Writing ---- */

/* Makes an empty segment that is open, active and pinned. `slots` has a member for each column. A
 * failure leaves `*out` alone. */
int segment_create(struct store *store, const struct stripe_shape *shape, const uint8_t *slots,
                   struct segment **out);
/* Adds a run that has just been sealed under `number` to the end of an open segment. */
void segment_add_run(struct store *store, struct segment *segment, const struct run_layout *run,
                     uint64_t number);
/* Records that the writes of its oldest run in flight have returned, whether or not they failed. */
void segment_note_run_written(struct segment *segment, const struct run_layout *run);
/* Records that writes to some columns of an active segment have failed, and asks for its rescue.
 * Returns false, and changes nothing, if all of them were incomplete already. */
bool segment_note_write_failure(struct store *store, struct segment *segment, uint32_t columns);
/* Closes an open segment, which then takes no more runs. */
void segment_close(struct store *store, struct segment *segment);

/* ---- Damage that a read finds ---- */

void segment_mark_incomplete(struct store *store, struct segment *segment, unsigned column);
void segment_mark_loss(struct store *store, struct segment *segment);

/* ---- Committing ---- */

/* Returns the head of the list of active segments, which goes on through `next_active`. */
struct segment *segment_first_active(const struct store *store);
/* Pins a segment whose rescue was asked for and withdraws the request, or returns NULL. */
struct segment *segment_take_for_rescue(struct store *store);
/* Ends the active state of the closed segments that await no rescue, and whose runs all have
 * numbers up to `committed_run`. */
void segment_settle_committed(struct store *store, uint64_t committed_run);

/* ---- Deleting ---- */

/* Tells whether a segment has been saved as dead since the last call. */
bool segment_take_news_of_dead(struct store *store);
/* Tells whether it is active, or has a pin other than the caller's. */
bool segment_is_in_use(const struct segment *segment);
/* Tells whether segment_delete may be called: it is not in use, and has no change to save. */
bool segment_is_deletable(const struct segment *segment);
/* Counts a commit that could not delete it, and returns how many there have been. */
unsigned segment_count_reap_attempt(struct segment *segment);
/* Deletes the record of a deletable segment. This uses up the caller's pin and frees the segment,
 * even if it fails. */
int segment_delete(struct store *store, struct segment *segment);
