/* damage.h: damages the files on simulated drives. It knows their names, but not their formats. */
#pragma once
#include "tests/sim/machine.h"

enum file_kind {
    FILES_LABELS = 1,
    FILES_ROOTS = 2,
    FILES_PAGES = 4,
    FILES_SHARDS = 8,
    FILES_ALL = 15,
    /* Not a kind, but a restriction: never swap two shards of one segment. Their bytes may still
     * satisfy the parity, so a read could decode a row that a check, which trusts neither shard,
     * calls lost. */
    SWAP_ONLY_ACROSS_SEGMENTS = 16,
};

/* Makes a sector unreadable, flips one of its bits, or fills it with zeros, noise or the bytes of
 * another sector. */
void damage_sector(struct node *file, size_t sector, struct rng *rng);

/* Damages two sectors in every group of sectors that protect each other: two of each disk's
 * labels, two copies of a root and of each page, and two sectors of each segment. */
void damage_every_pair(struct machine *machine, bay_set bays, struct rng *rng);

/* Damages just one such pair. */
void damage_one_pair(struct machine *machine, bay_set bays, struct rng *rng);

/* Damages `count` random files of the given kinds. Each gets a bad sector or a burst of them, or is
 * truncated, deleted or swapped with another. */
void damage_at_random(struct machine *machine, bay_set bays, unsigned kinds, unsigned count,
                      struct rng *rng);

/* Returns a fault that makes some of a drive's calls fail, for a while or for good. */
struct fault random_error(struct rng *rng);
