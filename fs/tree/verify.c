/* verify.c: the steps of checking the metadata. Each reads first, while commits go on, and takes
 * the commit lock only when the drives have answered. */
#include "fs/tree/pool_private.h"

int pool_verify_headers(struct pool *pool, unsigned slot, bool mend, struct sector_counts *counts)
{
    struct members *members = pool->members;
    members_read_headers(members, slot);
    turn_take(pool, &pool->commit_turns);
    int result = members->slots[slot].disk
                     ? members_verify(members, slot, mend && pool->writable, counts)
                     : 0;
    turn_end(&pool->commit_turns);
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

int pool_verify_pages(struct pool *pool, uint64_t number, bool mend, struct sector_counts *counts)
{
    struct pages_chunk *chunk;
    int result = pages_chunk_read(pool->pages, number, &chunk);
    if (result == 0) {
        turn_take(pool, &pool->commit_turns);
        uint64_t lost = counts->lost;
        result = pages_chunk_settle(chunk, mend && pool->writable, counts);
        /* A failing disk may hold the only good copy, so none may yet take its place. */
        if (counts->lost > lost && any_is_failing(pool->members))
            pool->members->resyncing = 0;
        turn_end(&pool->commit_turns);
    }
    pages_chunk_free(chunk);
    return result;
}
