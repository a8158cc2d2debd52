/* reap.h: deletes dead segments, and trims those that a crash left open.
 *
 * A segment's shards may go only once a durable root records it as dead, as a power cut would
 * otherwise bring back extents that name it. So the dead are listed at a checkpoint, and deleted
 * after its root. Their shards go before their records, so that a crash leaves nothing behind. */
#pragma once
#include "fs/store/store.h"

struct reaper;

int reaper_new(struct reaper **out);
/* It needs no lock, and accepts NULL. */
void reaper_free(struct reaper *reaper);

/* Lists a batch of the segments that are saved as dead. It needs the commit lock too. */
int reap_checkpoint(struct store *store);
/* Deletes those that were listed, but leaves any that is in use to a later commit. It needs the
 * commit lock too. Waits. */
int reap_dead_segments(struct store *store);

/* Closes the segments that are recorded as open, and shortens their shards to the committed runs.
 * Those that are recorded as dead are left for the next commit to delete. Waits. */
int reap_after_crash(struct store *store);
