/* write_once.h: checks that the pool never overwrites data with different bytes.
 *
 * A repair or a rebuild may write a sector of a shard again, on any disk, but only with the bytes
 * that it had the first time. */
#pragma once
#include <stddef.h>
#include <stdint.h>

/* Records a write to the shard with that path, and fails the test if it breaks the rule. */
void write_once_check(const char *shard, const void *bytes, size_t length, uint64_t offset);

/* Forgets every write. Call it between pools, which may give their shards the same names. */
void write_once_reset(void);
