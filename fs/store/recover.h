/* recover.h: decodes the sectors that a read could not get, and writes them back. */
#pragma once
#include "fs/store/reader.h"

/* `bad` has a flag for each row of the piece's fetch. On success the piece's sectors are all good.
 * Sets `met_damage` if there is something new to record. Called without the lock. */
int recover_piece(struct store *store, struct piece *piece, bool *bad, bool *met_damage);
