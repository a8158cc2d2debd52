/* read_repair.c: hands each unreadable range to the code that knows its kind of file. */
#include "fs/pool/read_repair.h"

#include "fs/pool/pool_private.h"

static bool is_file_of_kind(const struct disk_range *range, const char *prefix)
{
    return strncmp(range->name, prefix, strlen(prefix)) == 0;
}

static void repair_pages(struct pool *pool, const struct disk_range *range)
{
    const uint64_t chunk_sectors = PAGES_CHUNK_BYTES / SECTOR_BYTES;
    uint64_t end = min64(divide_up(range->end, chunk_sectors), pages_chunk_count(pool->pages));
    for (uint64_t number = range->first / chunk_sectors; number < end; number++)
        (void)pool_verify_pages(pool, number, true, &(struct sector_counts){0});
}

/* What fails here stays as bad as it was, and is met again by the next read or scrub. */
static void repair_range(struct pool *pool, unsigned slot, struct disk *disk,
                         const struct disk_range *range)
{
    if (is_file_of_kind(range, DATA_FOLDER "/"))
        store_rewrite_sectors(pool->store, disk, range);
    else if (is_file_of_kind(range, "pages."))
        repair_pages(pool, range);
    else
        (void)pool_verify_headers(pool, slot, true, &(struct sector_counts){0});
    if (pool->writable)
        meta_touch(pool->meta); /* to flush what was repaired, and record the errors */
}

void pool_repair_unreadable(struct pool *pool)
{
    mutex_lock(&pool->locks.pool);
    for_each_bit (slot, members_present(pool->members)) {
        struct disk *disk = disk_hold(pool->members->slots[slot].disk);
        struct disk_range range;
        while (disk && pool->writable && disk_take_unreadable(disk, &range))
            repair_range(pool, slot, disk, &range);
        disk_release(disk);
    }
    pool_leave(pool, 0);
}

static void notice_unreadable(void *owner)
{
    struct read_repair *read_repair = owner;
    mutex_lock(&read_repair->lock);
    read_repair->wanted = true;
    condition_wake(&read_repair->changed);
    mutex_unlock(&read_repair->lock);
}

static bool is_closing(void *context)
{
    const struct read_repair *read_repair = context;
    return read_repair->closing;
}

/* Returns false once the pool is closing. */
static bool await_work(struct read_repair *read_repair)
{
    mutex_lock(&read_repair->lock);
    while (!read_repair->wanted && !read_repair->closing)
        condition_wait(&read_repair->changed, &read_repair->lock);
    read_repair->wanted = false;
    mutex_unlock(&read_repair->lock);
    return !read_repair->closing;
}

static void *run(void *argument)
{
    struct pool *pool = argument;
    thread_set_interrupt(is_closing, &pool->read_repair);
    while (await_work(&pool->read_repair))
        pool_repair_unreadable(pool);
    return NULL;
}

void read_repair_init(struct pool *pool)
{
    mutex_init(&pool->read_repair.lock);
    condition_init(&pool->read_repair.changed);
    pool->members->context.found_unreadable = notice_unreadable;
    pool->members->context.owner = &pool->read_repair;
}

int read_repair_start(struct pool *pool)
{
    struct read_repair *read_repair = &pool->read_repair;
    if (!pool->host->threads || read_repair->started)
        return 0;
    int result = thread_start(&read_repair->thread, "sdfs-repair", run, pool);
    read_repair->started = result == 0;
    return result;
}

void read_repair_stop(struct pool *pool)
{
    struct read_repair *read_repair = &pool->read_repair;
    if (!pool->members || read_repair->closing)
        return;
    read_repair->closing = true;
    notice_unreadable(read_repair);
    if (read_repair->started)
        thread_join(read_repair->thread);
    if (!pool->writable)
        return;
    thread_set_interrupt(is_closing, read_repair);
    pool_repair_unreadable(pool);
    thread_clear_interrupt();
}
