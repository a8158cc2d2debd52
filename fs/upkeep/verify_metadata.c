/* verify_metadata.c: walks labels, roots, pages and records, a short step at a time. */
#include <errno.h>

#include "fs/base/error.h"
#include "fs/members/roster.h"
#include "fs/meta/audit.h"
#include "fs/pool/commit.h"
#include "fs/pool/state.h"
#include "fs/pool/verify.h"
#include "fs/upkeep/verify.h"

static int verify_headers(struct pool *pool, enum verify_mode mode, struct sector_counts *counts)
{
    for_each_bit (slot, members_present(pool->members))
        TRY(pool_verify_headers(pool, slot, mode, counts));
    return 0;
}

static int verify_pages(struct upkeep *upkeep, enum verify_mode mode, struct sector_counts *counts)
{
    struct pool *pool = upkeep->pool;
    uint64_t chunk_bytes = (uint64_t)PAGES_CHUNK_BYTES * root_copies(&pool->members->root) *
                           count_bits(members_present(pool->members));
    /* A chunk that is added from here on is written whole to every disk that is writing, so
     * it needs no visit. */
    uint64_t chunks = pages_chunk_count(pool->pages);
    job_expect(upkeep, chunks * chunk_bytes);
    for (uint64_t chunk = 0; chunk < chunks; chunk++) {
        int result = pool_verify_pages(pool, chunk, mode, counts);
        job_advance_paced(upkeep, chunk_bytes);
        if (result)
            return result;
        TRY(job_yield(upkeep));
    }
    return 0;
}

static int verify_every_copy(struct upkeep *upkeep, enum verify_mode mode,
                             struct sector_counts *counts)
{
    TRY(verify_headers(upkeep->pool, mode, counts));
    return verify_pages(upkeep, mode, counts);
}

/* Records what a whole pass has shown. A member may become current here because the commit flushes
 * the repaired pages before it writes the root that says so. It needs the commit lock. */
static int conclude_pass(struct pool *pool, uint64_t visited, const struct sector_counts *found)
{
    struct members *members = pool->members;
    if (!pool_is_writable(pool))
        return 0;
    pool->counters[LOST_PAGES] = found->lost;
    roster_set_damaged(members, visited & ~found->late_disks & ~found->damaged_disks, false);
    roster_end_proof(members);
    return pool_commit_locked(pool);
}

int verify_metadata(struct upkeep *upkeep, enum verify_mode mode, struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    struct members *members = pool->members;
    struct sector_counts found = {0};
    uint64_t visited = members_present(members);
    ticket_lock_acquire(&pool->locks.commit);
    if (mode == VERIFY_AND_REPAIR)
        roster_begin_proof(members);
    else
        roster_fail_proof(members, UINT64_MAX);
    ticket_lock_release(&pool->locks.commit);

    int result = verify_every_copy(upkeep, mode, &found);
    sector_counts_add(&findings->counts, &found);

    ticket_lock_acquire(&pool->locks.commit);
    pool->counters[LOST_PAGES] = max64(pool->counters[LOST_PAGES], found.lost);
    if (result == 0)
        result = conclude_pass(pool, visited, &found);
    else
        roster_fail_proof(members, UINT64_MAX);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

/* Audits a batch of inodes from `*next` on, once the tables hold all that is in memory. */
static int audit_batch(struct pool *pool, uint64_t *next, struct findings *findings, bool *more)
{
    if (pool_is_writable(pool)) {
        TRY(inode_save_all(pool->inodes));
        TRY(store_save(pool->store));
    }
    return audit_inodes(pool->meta, next, &findings->faults, more);
}

int verify_records(struct upkeep *upkeep, struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    uint64_t next = 0;
    /* The tables of a stopped pool lack what is still held in memory, so they need not agree. */
    while (!pool_has_stopped(pool)) {
        bool more = false;
        int result = audit_batch(pool, &next, findings, &more);
        if (result == -EIO)
            findings->faults++;
        if (result == 0 && more)
            result = job_yield(upkeep);
        if (result || !more)
            return result == -EIO ? 0 : result;
    }
    return 0;
}
