/* mend.h: passes over the segments that verify and repair them. All of these wait. */
#pragma once
#include "fs/upkeep/verify.h"

/* Records each column of those suspect members as damaged, and then ends the suspicion. From there
 * the segments' records keep track of what is yet to be read, even across openings. */
int mend_doubt_shards(struct upkeep *upkeep, uint64_t suspects);

/* Repairs the segments that are known to need it, and those with a column to move. The ones with
 * the lowest margin go first. */
int mend_known_damage(struct upkeep *upkeep, const struct repair *repair,
                      struct findings *findings);

/* Verifies every segment and every record, and notes that the pool has been scrubbed. It passes
 * over sound segments that were verified within `older_than_s`, unless that is 0. It only checks if
 * `repair` is NULL. */
int mend_scrub(struct upkeep *upkeep, const struct repair *repair, uint64_t older_than_s,
               struct findings *findings);
/* Returns how many bytes of shards a scrub has to read. It does not wait. */
uint64_t mend_scrub_bytes(struct pool *pool);
