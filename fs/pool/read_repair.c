/* read_repair.c: hands each unreadable range to the code that knows its kind of file. */
#include "fs/pool/read_repair.h"

#include <stdlib.h>
#include <string.h>

#include "fs/base/thread.h"
#include "fs/pool/operation.h"
#include "fs/pool/state.h"
#include "fs/pool/verify.h"

struct read_repair {
    struct mutex lock; /* guards `wanted`; it is taken under a disk's lock, and none under it */
    pthread_cond_t changed;
    bool wanted;
    atomic_bool closing;
    pthread_t thread;
    bool started;
};

static bool is_file_of_kind(const struct disk_range *range, const char *prefix)
{
    return strncmp(range->name, prefix, strlen(prefix)) == 0;
}

static void repair_pages(struct pool *pool, const struct disk_range *range)
{
    const uint64_t chunk_sectors = PAGES_CHUNK_BYTES / SECTOR_BYTES;
    uint64_t end = min64(divide_up(range->end, chunk_sectors), pages_chunk_count(pool->pages));
    struct sector_counts unused = {0};
    for (uint64_t number = range->first / chunk_sectors; number < end; number++)
        (void)pool_verify_pages(pool, number, VERIFY_AND_REPAIR, &unused);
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
        (void)pool_verify_headers(pool, slot, VERIFY_AND_REPAIR, &(struct sector_counts){0});
    /* The next commit flushes what was repaired, and records the errors. */
    if (pool_is_writable(pool))
        meta_touch(pool->meta);
}

void pool_repair_unreadable(struct pool *pool)
{
    mutex_lock(&pool->locks.pool);
    for_each_bit (slot, members_present(pool->members)) {
        struct disk *disk = disk_hold(pool->members->slots[slot].disk);
        struct disk_range range;
        while (disk && pool_is_writable(pool) && disk_take_unreadable(disk, &range))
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

static void *repair_thread(void *argument)
{
    struct pool *pool = argument;
    thread_set_interrupt(is_closing, pool->read_repair);
    while (await_work(pool->read_repair))
        pool_repair_unreadable(pool);
    return NULL;
}

struct read_repair *read_repair_new(void)
{
    struct read_repair *read_repair = calloc(1, sizeof *read_repair);
    if (!read_repair)
        return NULL;
    mutex_init(&read_repair->lock);
    condition_init(&read_repair->changed);
    return read_repair;
}

void read_repair_listen(struct pool *pool)
{
    pool->members->context.found_unreadable = notice_unreadable;
    pool->members->context.owner = pool->read_repair;
}

int read_repair_start(struct pool *pool)
{
    struct read_repair *read_repair = pool->read_repair;
    if (!pool->host->threads || read_repair->started)
        return 0;
    TRY(thread_start(&read_repair->thread, "sdfs-repair", repair_thread, pool));
    read_repair->started = true;
    return 0;
}

void read_repair_stop(struct pool *pool)
{
    struct read_repair *read_repair = pool->read_repair;
    if (read_repair->closing)
        return;
    read_repair->closing = true;
    notice_unreadable(read_repair);
    if (read_repair->started)
        thread_join(read_repair->thread);
    if (!pool_is_writable(pool))
        return;

    /* From here on the thread counts as interrupted, so it waits for no disk that is late. */
    thread_set_interrupt(is_closing, read_repair);
    pool_repair_unreadable(pool);
    thread_clear_interrupt();
}
