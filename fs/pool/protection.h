/* protection.h: how well the file data is protected, as the segments' records tell it. */
#pragma once
#include "fs/pool/pool_private.h"

/* The members that are present and have not failed. */
uint64_t pool_working_members(struct pool *pool);

struct protection {
    int margin;     /* disks that the weakest segment can still lose; negative if data is lost */
    uint64_t disks; /* members that hold any shard */
    uint64_t segments_to_repair;  /* that are damaged or short of a shard, but can be rebuilt */
    uint64_t segments_with_loss;  /* that have data beyond recovery */
    uint64_t incomplete_segments; /* that have a shard which was never fully written */
};

/* Call it between operations. */
int pool_protection(struct pool *pool, struct protection *out);
