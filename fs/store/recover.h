/* recover.h: decodes the sectors that a read could not get, or not in time. */
#pragma once
#include "fs/store/read_request.h"

/* Verifies the sectors of a piece's fetch, and decodes those that are bad or late. On success the
 * piece's sectors are all good. Gives -EIO if some are beyond recovery, and -ETIMEDOUT if it gave
 * up waiting for a disk that may have them. Sets `met_damage` if there is something new to record.
 * Called without the lock. */
int recover_piece(struct store *store, struct piece *piece, bool *met_damage);
