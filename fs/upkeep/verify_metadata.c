/* verify_metadata.c: walks labels, roots, pages and records, a short step at a time. */
#include <errno.h>

#include "fs/meta/audit.h"
#include "fs/upkeep/verify.h"

static int verify_headers(struct pool *pool, bool repair, struct sector_counts *counts)
{
    int result = 0;
    for_each_bit (slot, members_present(pool->members))
        if (result == 0)
            result = pool_verify_headers(pool, slot, repair, counts);
    return result;
}

static int verify_pages(struct upkeep *upkeep, bool repair, struct sector_counts *counts)
{
    struct pool *pool = upkeep->pool;
    uint64_t chunk_bytes = (uint64_t)PAGES_CHUNK_BYTES * root_copies(&pool->members->root) *
                           count_bits(members_present(pool->members));
    /* Later chunks are new since the start, so every disk being resynced was sent them whole. */
    uint64_t chunks = pages_chunk_count(pool->pages);
    int result = 0;
    job_expect(upkeep, chunks * chunk_bytes);
    for (uint64_t chunk = 0; chunk < chunks && result == 0; chunk++) {
        result = pool_verify_pages(pool, chunk, repair, counts);
        job_advance(upkeep, chunk_bytes);
        upkeep->paced_bytes += chunk_bytes;
        if (result == 0)
            result = job_yield(upkeep);
    }
    return result;
}

/* The commit flushes the repaired pages before its root calls them complete. */
static int declare_current(struct pool *pool)
{
    struct members *members = pool->members;
    ticket_lock_acquire(&pool->locks.commit);
    for_each_bit (slot, members->resyncing)
        members->root.members[slot].complete_copies = (uint8_t)root_copies(&members->root);
    int result = pool_commit_locked(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

int verify_metadata(struct upkeep *upkeep, bool repair, struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    uint64_t lost = findings->counts.lost, *faults = &pool->counters[METADATA_FAULTS];
    ticket_lock_acquire(&pool->locks.commit);
    pool->members->resyncing = repair ? pool->members->writing : 0;
    ticket_lock_release(&pool->locks.commit);

    int result = verify_headers(pool, repair, &findings->counts);
    if (result == 0)
        result = verify_pages(upkeep, repair, &findings->counts);
    /* The disks are about to be called complete, so the pool must remember that they are not. */
    if (repair)
        *faults = max64(*faults, findings->counts.lost - lost);
    return result == 0 && repair ? declare_current(pool) : result;
}

int verify_records(struct upkeep *upkeep, struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    for (uint64_t next = 0;;) {
        int result = 0;
        bool more = false;
        if (pool->stopped)
            return 0; /* the tables lack what is still held in memory */
        if (pool->writable && (result = inode_save_all(pool->inodes)) == 0)
            result = store_save(pool->store);
        if (result == 0)
            result = audit_inodes(pool->meta, &next, &findings->faults, &more);
        findings->faults += result == -EIO;
        if (result || !more || (result = job_yield(upkeep)))
            return result == -EIO ? 0 : result;
    }
}
