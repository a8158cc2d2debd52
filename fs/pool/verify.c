/* verify.c: the steps of checking the metadata.
 *
 * Each reads first, while commits go on, and takes the commit lock only when the drives have
 * answered. With that lock it waits for a disk only until the timeout. If that was too short, the
 * step is made again. */
#include <errno.h>

#include "fs/pool/pool_private.h"

enum {
    ATTEMPTS = 3
};

typedef int step_function(struct pool *pool, uint64_t number, bool repair,
                          struct sector_counts *counts);

static int headers_step(struct pool *pool, uint64_t slot, bool repair, struct sector_counts *counts)
{
    struct members *members = pool->members;
    members_read_headers(members, (unsigned)slot);
    ticket_lock_acquire(&pool->locks.commit);
    int result = members->slots[slot].disk
                     ? members_verify(members, (unsigned)slot, repair && pool->writable, counts)
                     : 0;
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

static int pages_step(struct pool *pool, uint64_t number, bool repair, struct sector_counts *counts)
{
    struct pages_chunk *chunk;
    int result = pages_chunk_read(pool->pages, number, &chunk);
    if (result == 0) {
        ticket_lock_acquire(&pool->locks.commit);
        result = pages_chunk_verify(chunk, repair && pool->writable, counts);
        /* A failing disk may hold the only good copy, so none may yet take its place. */
        if (counts->lost && any_is_failing(pool->members))
            pool->members->resyncing = 0;
        ticket_lock_release(&pool->locks.commit);
    }
    pages_chunk_free(chunk);
    return result;
}

static bool is_worth_waiting_for(const struct members *members, uint64_t late)
{
    for_each_bit (slot, late & members_present(members) & ~root_leaving(&members->root))
        if (disk_health(members->slots[slot].disk).silent_ms < members->context.deadlines.limit_ms)
            return !thread_is_interrupted();
    return false;
}

static int repeat_while_late(struct pool *pool, step_function *step, uint64_t number, bool repair,
                             struct sector_counts *counts)
{
    struct sector_counts found = {0};
    int result = step(pool, number, repair, &found);
    for (unsigned attempt = 1; attempt < ATTEMPTS && (!result || result == -ETIMEDOUT); attempt++) {
        if (!is_worth_waiting_for(pool->members, found.late_disks))
            break;
        /* What has been repaired will not be found again. */
        found = (struct sector_counts){.bad = found.repaired, .repaired = found.repaired};
        result = step(pool, number, repair, &found);
    }
    counts->checked += found.checked;
    counts->bad += found.bad;
    counts->repaired += found.repaired;
    counts->lost += found.lost;
    counts->late_disks |= found.late_disks;
    if (found.late_disks) {
        ticket_lock_acquire(&pool->locks.commit);
        pool->members->resyncing &= ~found.late_disks;
        ticket_lock_release(&pool->locks.commit);
    }
    return result;
}

int pool_verify_headers(struct pool *pool, unsigned slot, bool repair, struct sector_counts *counts)
{
    return repeat_while_late(pool, headers_step, slot, repair, counts);
}

int pool_verify_pages(struct pool *pool, uint64_t number, bool repair, struct sector_counts *counts)
{
    return repeat_while_late(pool, pages_step, number, repair, counts);
}
