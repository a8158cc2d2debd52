/* copies.h: the copies that a relocation has written, until the extents are pointed at them.
 *
 * There is no undo, so an extent is repointed only once its copy has been flushed and the gate has
 * allowed the move. A copy that is refused is never named by an extent, and so is dead. */
#pragma once
#include "fs/pool/pool_private.h"

struct copies;

/* Returns NULL if memory ran out. Release it with free, once it has been settled. */
struct copies *copies_new(void);
bool copies_are_full(const struct copies *copies);

/* Notes that the bytes at `position` of the span's segment have been appended to the cleaner's
 * stream, at `copy`. The list must not be full. */
int copies_add(struct pool *pool, struct copies *copies, const struct extent *span,
               uint64_t position, const struct extent *copy);

/* Flushes the copies, repoints the extents that still name the old bytes, and empties the list
 * whatever the result. Sets `*refused` if the gate refused any. Waits. */
int copies_settle(struct pool *pool, struct copies *copies, pool_pause *pause, bool *refused);
