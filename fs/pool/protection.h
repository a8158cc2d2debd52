/* protection.h: gathers what the pool's records say of its safety, for status and for the gate. */
#pragma once
#include "fs/members/gate.h"
#include "fs/pool/pool_private.h"

struct protection {
    int margin;                   /* of the whole pool, counting the trusted members */
    uint64_t segments_to_repair;  /* that are damaged or short of a shard, but can be rebuilt */
    uint64_t segments_with_loss;  /* that have data beyond recovery, or too few disks to be read */
    uint64_t incomplete_segments; /* that have a shard which was never fully written */
};

/* Call these three between operations. */
int pool_protection(struct pool *pool, struct protection *out);
/* Call it without the commit lock. It leaves `may_have_strays` to the reconciler. Waits. */
int pool_evidence(struct pool *pool, struct evidence *out);
/* The same, for a caller that holds the commit lock. */
int pool_evidence_locked(struct pool *pool, struct evidence *out);

/* Tells whether some page has no good copy, or some records make no sense. */
bool pool_has_lost_metadata(const struct pool *pool);
