/* write_once.h: remembers every sector ever sent to a shard, to hold the pool to writing data once.
 *
 * A repair or a rebuild may write a sector again, on any disk, but only with the same bytes. */
#pragma once
#include <stddef.h>
#include <stdint.h>

void write_once_check(const char *shard, const void *bytes, size_t length, uint64_t offset);
void write_once_reset(void);
