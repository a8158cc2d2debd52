/* recover.h: decodes the sectors that a read could not get, or not in time. */
#pragma once
#include "fs/store/fetch.h"

/* Fills `out` with good sectors for all the rows of a fetch, which are data rows within `run` of
 * the pinned `segment`. It takes those that the fetch has or gets meanwhile, and decodes the rest.
 *
 * Returns -EIO if some are beyond recovery, and -ETIMEDOUT if it gave up waiting for a disk that
 * may have them. It sets `*met_damage` if there is something for a commit to record, and never
 * clears it. Call it without the pool lock, which it takes for moments. */
int recover_fetch(struct store *store, struct segment *segment, const struct run_layout *run,
                  struct fetch *fetch, struct buffer *out, bool *met_damage);
