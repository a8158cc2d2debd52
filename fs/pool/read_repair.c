/* read_repair.c: hands each unreadable range to the code that knows its kind of file. */
#include "fs/pool/read_repair.h"

#include "fs/pool/pool_private.h"

static bool is_file_of_kind(const struct disk_range *range, const char *prefix)
{
    return strncmp(range->name, prefix, strlen(prefix)) == 0;
}

static void mend_pages(struct pool *pool, const struct disk_range *range)
{
    const uint64_t chunk_sectors = PAGES_CHUNK_BYTES / SECTOR_BYTES;
    uint64_t end = min64(divide_up(range->end, chunk_sectors), pages_chunk_count(pool->pages));
    for (uint64_t number = range->first / chunk_sectors; number < end; number++)
        (void)pool_verify_pages(pool, number, true, &(struct sector_counts){0});
}

/* What fails here stays as bad as it was, and is met again by the next read or scrub. */
static void mend_range(struct pool *pool, unsigned slot, struct disk *disk,
                       const struct disk_range *range)
{
    if (is_file_of_kind(range, DATA_FOLDER "/"))
        store_rewrite_sectors(pool->store, disk, range);
    else if (is_file_of_kind(range, "pages."))
        mend_pages(pool, range);
    else
        (void)pool_verify_headers(pool, slot, true, &(struct sector_counts){0});
    if (pool->writable)
        meta_touch(pool->meta); /* to flush what was mended, and record the errors */
}

void pool_mend(struct pool *pool)
{
    mutex_lock(&pool->lock);
    for_each_bit (slot, members_present(pool->members)) {
        struct disk *disk = disk_hold(pool->members->slots[slot].disk);
        struct disk_range range;
        while (disk && pool->writable && disk_take_unreadable(disk, &range))
            mend_range(pool, slot, disk, &range);
        disk_release(disk);
    }
    pool_leave(pool, 0);
}

static void notice_unreadable(void *owner)
{
    struct mender *mender = owner;
    mutex_lock(&mender->lock);
    mender->wanted = true;
    condition_wake(&mender->changed);
    mutex_unlock(&mender->lock);
}

static bool is_closing(void *context)
{
    const struct mender *mender = context;
    return mender->closing;
}

/* Returns false once the pool is closing. */
static bool await_work(struct mender *mender)
{
    mutex_lock(&mender->lock);
    while (!mender->wanted && !mender->closing)
        condition_wait(&mender->changed, &mender->lock);
    mender->wanted = false;
    mutex_unlock(&mender->lock);
    return !mender->closing;
}

static void *run(void *argument)
{
    struct pool *pool = argument;
    thread_set_interrupt(is_closing, &pool->mender);
    while (await_work(&pool->mender))
        pool_mend(pool);
    return NULL;
}

void mender_init(struct pool *pool)
{
    mutex_init(&pool->mender.lock);
    condition_init(&pool->mender.changed);
    pool->members->context.found_unreadable = notice_unreadable;
    pool->members->context.owner = &pool->mender;
}

int mender_start(struct pool *pool)
{
    struct mender *mender = &pool->mender;
    if (!pool->host->threads || mender->started)
        return 0;
    int result = thread_start(&mender->thread, "sdfs-mend", run, pool);
    mender->started = result == 0;
    return result;
}

void mender_stop(struct pool *pool)
{
    struct mender *mender = &pool->mender;
    if (!pool->members || mender->closing)
        return;
    mender->closing = true;
    notice_unreadable(mender);
    if (mender->started)
        must(pthread_join(mender->thread, NULL));
    if (!pool->writable)
        return;
    thread_set_interrupt(is_closing, mender);
    pool_mend(pool);
    thread_set_interrupt(NULL, NULL);
}
