/* protection.c: walks the summary of placements, and weighs each against the members. */
#include "fs/pool/protection.h"

#include <errno.h>
#include <string.h>

#include "fs/members/late.h"
#include "fs/pool/state.h"

static int visit_placements(struct pool *pool, placement_visitor *visit, void *context)
{
    if (pool_is_writable(pool))
        TRY(store_save(pool->store));
    return placements_list(pool->meta, visit, context);
}

bool pool_has_lost_metadata(const struct pool *pool)
{
    return pool->counters[LOST_PAGES] > 0 || pool->counters[METADATA_FAULTS] > 0;
}

/* ---- For status ---- */

struct protection_scan {
    uint64_t trusted, not_known_bad;
    struct protection *found;
};

static void weigh_placement(void *context, const struct placement *placement, uint64_t segments)
{
    const struct protection_scan *scan = context;
    struct protection *found = scan->found;
    int margin = margin_of_placement(placement, scan->trusted);
    if (margin < found->margin)
        found->margin = margin;

    bool is_incomplete = placement->complete != placement->disks;
    if (is_incomplete)
        found->incomplete_segments += segments;
    /* A late or suspect disk gives no protection now, but what it holds is not lost. */
    bool can_be_read = margin_of_placement(placement, scan->not_known_bad) >= 0;
    if (placement->health == SEGMENT_HAS_LOSS || !can_be_read)
        found->segments_with_loss += segments;
    else if (placement->health == SEGMENT_NEEDS_REPAIR || is_incomplete)
        found->segments_to_repair += segments;
}

int pool_protection(struct pool *pool, struct protection *out)
{
    const struct members *members = pool->members;
    struct protection_scan scan = {
        .trusted = members_trusted(members),
        .not_known_bad = members_not_known_bad(members),
        .found = out,
    };
    *out = (struct protection){.margin = MAX_PARITY};
    TRY(visit_placements(pool, weigh_placement, &scan));
    out->margin = margin_of_pool(&members->root, scan.trusted, out->margin);
    return 0;
}

/* ---- For the gate and the reconciler ---- */

static void add_to_evidence(void *context, const struct placement *placement, uint64_t segments)
{
    struct evidence *evidence = context;
    uint64_t incomplete = placement->disks & ~placement->complete;
    uint64_t unsound = incomplete | placement->damaged;
    bool has_loss = placement->health == SEGMENT_HAS_LOSS;

    evidence->holding |= placement->disks;
    evidence->lacking |= has_loss ? incomplete : unsound;
    if (unsound & evidence->writing & evidence->not_known_bad)
        evidence->unsound_segments += segments;
    /* Disks may have gone since the segment was last read. */
    if (has_loss || margin_of_placement(placement, evidence->not_known_bad) < 0)
        evidence->has_lost_data = true;
}

int pool_evidence_locked(struct pool *pool, struct evidence *out)
{
    const struct members *members = pool->members;
    ASSERT(holds_commit_lock(pool));
    *out = (struct evidence){
        .writing = members_without_failed(members, members->writing),
        .trusted = members_trusted(members),
        .not_known_bad = members_not_known_bad(members),
        .proved = members_without_failed(members, members->proved) & members_not_known_bad(members),
        .excused = members_excused(members),
        .has_lost_metadata = pool_has_lost_metadata(pool),
        .has_spare_files = members_have_spare_files(members),
    };
    return visit_placements(pool, add_to_evidence, out);
}

int pool_evidence(struct pool *pool, struct evidence *out)
{
    ticket_lock_acquire(&pool->locks.commit);
    int result = pool_evidence_locked(pool, out);
    ticket_lock_release(&pool->locks.commit);
    return result;
}
