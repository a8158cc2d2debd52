/* damage.h: spoils the files on simulated drives, knowing only how they are named. */
#pragma once
#include "tests/sim/machine.h"

enum file_kind {
    FILES_LABELS = 1,
    FILES_ROOTS = 2,
    FILES_PAGES = 4,
    FILES_SHARDS = 8,
    FILES_ALL = 15,
    /* Shards are swapped only between segments. Within one, their bytes may still add up, so that
     * a read decodes a row which a check, trusting neither shard, gives up. */
    FILES_OF_OTHER_SEGMENTS = 16,
};

/* Flips a bit, zeroes it, fills it with noise or a neighbour's bytes, or makes it unreadable. */
void damage_sector(struct node *file, size_t sector, struct rng *rng);

/* Spoils two sectors that stand in for each other wherever the format allows that: two of each
 * disk's labels, two copies of a root and of each page, and two sectors of each segment. With
 * `only_once`, it stops after one such pair. */
void damage_pairs(struct machine *machine, bay_set bays, bool only_once, struct rng *rng);

/* Does `blows` kinds of harm to files of the given kinds: single sectors, bursts, and files cut
 * short, deleted or swapped. */
void damage_at_random(struct machine *machine, bay_set bays, unsigned kinds, unsigned blows,
                      struct rng *rng);

/* A way for a drive's calls to fail, soon or later, for a while or for good. */
struct fault random_error(struct rng *rng);
