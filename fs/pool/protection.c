/* protection.c: weighs each placement of segments against the disks that are working. */
#include "fs/pool/protection.h"

#include <errno.h>

#include "fs/members/late.h"
#include "fs/pool/state.h"

uint64_t pool_working_members(struct pool *pool)
{
    uint64_t working = 0;
    for_each_bit (slot, members_present(pool->members))
        if (disk_health(pool->members->slots[slot].disk).write_error == 0)
            working |= bit(slot);
    return working;
}

/* They give no protection now, but what they hold is not lost. */
static uint64_t late_members(struct pool *pool)
{
    uint64_t late = members_unanswered(pool->members);
    for_each_bit (slot, members_present(pool->members))
        if (disk_health(pool->members->slots[slot].disk).write_error == -ETIMEDOUT)
            late |= bit(slot);
    return late;
}

struct protection_scan {
    uint64_t working, late;
    struct protection *found;
};

static void weigh_placement(void *context, const struct placement *placement, uint64_t segments)
{
    const struct protection_scan *scan = context;
    struct protection *found = scan->found;

    int margin = (int)count_bits(placement->sound & scan->working) - (int)placement->needed;
    /* A segment with a loss has some stripe with nothing to spare. */
    if (placement->health == SEGMENT_HAS_LOSS && margin > 0)
        margin = 0;
    if (margin < found->margin)
        found->margin = margin;
    found->disks |= placement->disks;

    bool is_incomplete = placement->sound != placement->disks;
    if (is_incomplete)
        found->incomplete_segments += segments;
    unsigned surviving_shards = count_bits(placement->sound & (scan->working | scan->late));
    if (placement->health == SEGMENT_HAS_LOSS || surviving_shards < placement->needed)
        found->segments_with_loss += segments;
    else if (placement->health == SEGMENT_NEEDS_REPAIR || is_incomplete)
        found->segments_to_repair += segments;
}

int pool_protection(struct pool *pool, struct protection *out)
{
    struct protection_scan scan = {
        .working = pool_working_members(pool),
        .late = late_members(pool),
        .found = out,
    };
    *out = (struct protection){.margin = (int)pool->members->root.shape.parity};
    if (pool_is_writable(pool))
        TRY(store_save(pool->store));
    return placements_list(pool->meta, weigh_placement, &scan);
}
