/* status.h: keeps the latest description of the pool, so that pool_status can answer even while a
 * hung disk keeps the pool lock busy. */
#pragma once
#include "fs/pool/pool_private.h"

/* Returns NULL if memory ran out. */
struct status_cache *status_cache_new(void);
/* Lets go of the disks that it holds. `cache` may be NULL. */
void status_cache_free(struct status_cache *cache);

/* Describes the pool afresh. Call it after the members change. */
void pool_remember_status(struct pool *pool);
/* Has status allow for damage that a pool has found while it cannot record it. */
void pool_note_unrecorded_damage(struct pool *pool, const struct placement *placement);
/* Makes suspects of the disks with such damage, so that the gate and the healer know of it too.
 * Call it with the commit lock, when the pool is about to become writable. */
void pool_record_damage_as_suspicion(struct pool *pool);
/* Call it once a scrub of every segment has recorded what it found. */
void pool_forget_unrecorded_damage(struct pool *pool);
