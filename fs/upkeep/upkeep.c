/* upkeep.c: makes and frees the upkeep, and starts and ends its threads. */
#include <errno.h>
#include <stdlib.h>

#include "fs/base/thread.h"
#include "fs/pool/commit.h"
#include "fs/pool/room.h"
#include "fs/upkeep/cleaner.h"
#include "fs/upkeep/healer.h"

static int start_thread(struct upkeep *upkeep, const char *name, void *(*body)(void *))
{
    TRY(thread_start(&upkeep->threads[upkeep->thread_count], name, body, upkeep));
    upkeep->thread_count++;
    return 0;
}

static int start_threads(struct upkeep *upkeep)
{
    TRY(start_thread(upkeep, "sdfs-clean", cleaner_thread));
    if (!upkeep_heals(upkeep))
        return 0;
    return start_thread(upkeep, "sdfs-heal", healer_thread);
}

int upkeep_new(struct pool *pool, bool background, struct upkeep **out)
{
    struct upkeep *upkeep = calloc(1, sizeof *upkeep);
    if (!upkeep)
        return -ENOMEM;
    upkeep->pool = pool;
    upkeep->healer = healer_new();
    upkeep->cleaner_may_have_work = true;
    mutex_init(&upkeep->job_lock);
    condition_init(&upkeep->job_changed);
    ticket_lock_init(&upkeep->cleaner_lock, &pool->locks.pool);
    condition_init(&upkeep->cleaner_wanted);
    mutex_lock(&pool->locks.pool);
    room_set_reclaimer(pool, cleaner_reclaim, upkeep);
    commit_set_observer(pool, cleaner_notice_commit, upkeep);
    mutex_unlock(&pool->locks.pool);

    int result = upkeep->healer ? 0 : -ENOMEM;
    if (result == 0 && background && pool->host->threads)
        result = start_threads(upkeep);
    if (result) {
        upkeep_free(upkeep);
        return result;
    }
    *out = upkeep;
    return 0;
}

void upkeep_free(struct upkeep *upkeep)
{
    if (!upkeep)
        return;
    mutex_lock(&upkeep->job_lock);
    upkeep->closing = true;
    condition_wake(&upkeep->job_changed);
    mutex_unlock(&upkeep->job_lock);

    mutex_lock(&upkeep->pool->locks.pool);
    room_clear_reclaimer(upkeep->pool);
    commit_clear_observer(upkeep->pool);
    condition_wake(&upkeep->cleaner_wanted);
    mutex_unlock(&upkeep->pool->locks.pool);
    for (size_t i = 0; i < upkeep->thread_count; i++)
        thread_join(upkeep->threads[i]);
    free(upkeep->healer);
    free(upkeep);
}
