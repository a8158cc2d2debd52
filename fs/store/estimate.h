/* estimate.h: the room on each disk at one instant, and the payload that follows from it. Only
 * estimate_members needs the pool lock.
 *
 * The free space of a disk is divided like this:
 *
 *     | metadata reserve | cleaner reserve | room for users |
 *
 * The metadata's files grow into the first part. The cleaner may write into the second, and into
 * half of the first, on a disk where it is about to free space. */
#pragma once
#include "fs/store/store.h"

enum {
    FEWEST_ROWS = 8 /* a disk with room for fewer is full */
};

/* The rules for a user's data, which may use no reserve and avoids no disk. */
#define USER_RULES ((struct stream_rules){0})

/* Directories on one device each get an equal share of its size and its free space. */
struct disk_space {
    uint64_t size_bytes, free_bytes;
    uint64_t shard_bytes; /* the most that one segment puts on it */
    uint64_t metadata_reserve_bytes, cleaner_reserve_bytes;
};

struct estimate {
    uint64_t usable;                    /* the members that may take new data */
    struct disk_space disks[MAX_DISKS]; /* by slot, and set only for those that were asked about */
};

/* Estimates the room on a set of members that are present, from their last measurements.
 * `promised_bytes` has, by slot, what each is about to be sent. */
void estimate_members(const struct members *members, uint64_t set, const uint64_t *promised_bytes,
                      struct estimate *out);

/* These change an estimate, to ask what would fit if things were otherwise. */
void estimate_assume_full(struct estimate *estimate, unsigned slot);
void estimate_assume_freed(struct estimate *estimate, unsigned slot, uint64_t bytes);
void estimate_assume_taken(struct estimate *estimate, unsigned slot, uint64_t bytes);
void estimate_assume_unusable(struct estimate *estimate, uint64_t set);
void estimate_assume_whole_reserves(struct estimate *estimate);

uint64_t estimate_metadata_reserve_bytes(uint64_t disk_size_bytes);
/* Returns the bytes of shards that a member can take under the rules, or 0 if it is not usable. */
uint64_t estimate_room(const struct estimate *estimate, unsigned slot, struct stream_rules rules);
/* Returns the payload that fits on all the usable members together. */
uint64_t estimate_payload(const struct estimate *estimate, const struct pool_shape *shape,
                          struct stream_rules rules);
/* Returns the set of up to `most` members that have the most room, leaving out those that are full.
 * Among equals, `rotation` decides. */
uint64_t estimate_roomiest(const struct estimate *estimate, struct stream_rules rules,
                           unsigned most, uint64_t rotation);
/* Returns the usable members that one write of a user could fill. A write that is refused part way
 * is dropped whole, which frees the room that it took, so they might never be seen quite full. */
uint64_t estimate_nearly_full(const struct estimate *estimate, const struct pool_shape *shape);

/* Returns the most disks that a new segment may span. */
unsigned estimate_widest(const struct pool_shape *shape);
/* If too few members are usable for even one data column, missing ones stand in as incomplete
 * columns until a repair. This returns how many it takes. */
unsigned estimate_stand_ins(const struct estimate *estimate, const struct pool_shape *shape);
