/* verify.c: keeps a slow drive from holding up commits while the metadata is checked.
 *
 * Each step reads first, while commits go on, and takes the commit lock only when the drives have
 * answered. With that lock it waits for a disk only until the timeout. If that was too short, the
 * step is made again. */
#include "fs/pool/verify.h"

#include <errno.h>

#include "fs/base/thread.h"
#include "fs/members/roster.h"
#include "fs/pool/state.h"

enum {
    MAX_ATTEMPTS = 3
};

/* `number` is that of a slot or of a chunk. */
typedef int step_function(struct pool *pool, uint64_t number, enum verify_mode mode,
                          struct sector_counts *counts);

static bool may_repair(const struct pool *pool, enum verify_mode mode)
{
    return mode == VERIFY_AND_REPAIR && pool_is_writable(pool);
}

static int headers_step(struct pool *pool, uint64_t number, enum verify_mode mode,
                        struct sector_counts *counts)
{
    struct members *members = pool->members;
    unsigned slot = (unsigned)number;
    members_read_headers(members, slot);

    int result = 0;
    ticket_lock_acquire(&pool->locks.commit);
    if (members->slots[slot].disk)
        result = members_verify(members, slot, may_repair(pool, mode), counts);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

static bool any_is_failing(const struct members *members)
{
    for_each_bit (slot, members_present(members)) {
        struct disk_health health = disk_health(members->slots[slot].disk);
        if (health.write_error || health.unreadable)
            return true;
    }
    return false;
}

static int pages_step(struct pool *pool, uint64_t number, enum verify_mode mode,
                      struct sector_counts *counts)
{
    struct pages_chunk *chunk;
    int result = pages_chunk_read(pool->pages, number, &chunk);
    if (result == 0) {
        ticket_lock_acquire(&pool->locks.commit);
        result = pages_chunk_verify(chunk, may_repair(pool, mode), counts);
        /* A failing disk may hold the only good copy of a lost page. So no disk that is being
         * brought up to date may count as complete, which would let the failing one be retired. */
        if (counts->lost > 0 && any_is_failing(pool->members))
            roster_fail_proof(pool->members, UINT64_MAX);
        ticket_lock_release(&pool->locks.commit);
    }
    pages_chunk_free(chunk);
    return result;
}

static bool is_worth_waiting_for(const struct members *members, uint64_t late)
{
    uint64_t staying = members_present(members) & ~root_leaving(&members->root);
    for_each_bit (slot, late & staying)
        if (disk_health(members->slots[slot].disk).silent_ms < members->context.deadlines.limit_ms)
            return !thread_is_interrupted();
    return false;
}

void sector_counts_add(struct sector_counts *total, const struct sector_counts *part)
{
    total->checked += part->checked;
    total->bad += part->bad;
    total->repaired += part->repaired;
    total->lost += part->lost;
    total->late_disks |= part->late_disks;
    total->damaged_disks |= part->damaged_disks;
}

static int repeat_while_late(struct pool *pool, step_function *step, uint64_t number,
                             enum verify_mode mode, struct sector_counts *counts)
{
    ASSERT(holds_pool_lock(pool) && !holds_commit_lock(pool));
    struct sector_counts found = {0};
    int result = step(pool, number, mode, &found);
    for (unsigned attempt = 1; attempt < MAX_ATTEMPTS; attempt++) {
        bool has_failed = result != 0 && result != -ETIMEDOUT;
        if (has_failed || !is_worth_waiting_for(pool->members, found.late_disks))
            break;
        /* The next attempt finds everything again, except what has been repaired. */
        found = (struct sector_counts){.bad = found.repaired, .repaired = found.repaired};
        result = step(pool, number, mode, &found);
    }

    sector_counts_add(counts, &found);
    if (found.late_disks || found.damaged_disks) {
        ticket_lock_acquire(&pool->locks.commit);
        roster_fail_proof(pool->members, found.late_disks | found.damaged_disks);
        roster_set_damaged(pool->members, found.damaged_disks, true);
        meta_touch(pool->meta);
        ticket_lock_release(&pool->locks.commit);
    }
    return result;
}

int pool_verify_headers(struct pool *pool, unsigned slot, enum verify_mode mode,
                        struct sector_counts *counts)
{
    return repeat_while_late(pool, headers_step, slot, mode, counts);
}

int pool_verify_pages(struct pool *pool, uint64_t chunk_number, enum verify_mode mode,
                      struct sector_counts *counts)
{
    return repeat_while_late(pool, pages_step, chunk_number, mode, counts);
}
