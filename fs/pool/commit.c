/* commit.c: the protocol that makes a commit whole or absent, wherever the power is cut.
 *
 *               +---- a shard has failed since the checkpoint ----+
 *               v                                                 |
 *     idle -> RESCUING -----> CHECKPOINTING ---------------> FLUSHING -> PUBLISHING -> REAPING
 *
 *   RESCUING       Data whose write failed on some disk is moved to other disks.
 *   CHECKPOINTING  The state in memory is frozen as a set of runs and pages. The pool lock is held
 *                  throughout, and whatever users change afterwards belongs to the next commit.
 *   FLUSHING       Those runs and pages are written, and every disk is flushed.
 *   PUBLISHING     A root that names them is written to every disk, and flushed.
 *   REAPING        Segments that the new root no longer needs are deleted. Then it is idle again.
 *
 * Until a disk holds the new root, a power cut leaves the old one, and nothing that the old one
 * names has been overwritten or deleted. From then on it may leave the new root, and all that this
 * names is durable already. Any error before REAPING stops the pool.
 *
 * The rules:
 * 1. One thread commits at a time. It holds the commit lock from the first step to the last.
 * 2. A checkpoint is taken between whole operations, and seals every open run.
 * 3. Runs and pages are flushed on every writing disk before any root names them.
 * 4. A checkpoint that records a shard as complete is never published once that shard has failed.
 * 5. A segment is deleted only after the root that frees it is durable.
 * 6. A commit is never broken off for lateness. It waits, or leaves the late disk out (see
 *    fs/members/late.h). */
#include "fs/pool/commit.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pool/relocate.h"
#include "fs/pool/state.h"
#include "fs/store/space.h"

enum {
    /* An attempt is repeated only because a disk failed or filled, and each disk can do both. */
    MAX_ATTEMPTS = 2 * MAX_DISKS
};

enum phase {
    PHASE_IDLE,
    PHASE_RESCUING,
    PHASE_CHECKPOINTING,
    PHASE_FLUSHING,
    PHASE_PUBLISHING,
    PHASE_REAPING,
};

struct commits {
    enum phase phase;
    uint64_t latest, flushed, durable; /* the last checkpoint to have come that far */
    bool underprotected;
    void (*observe)(void *context);
    void *observer_context;
};

struct commits *commits_new(void)
{
    return calloc(1, sizeof(struct commits));
}

static bool may_enter(const struct commits *commits, enum phase next)
{
    switch (next) {
    case PHASE_IDLE: /* An error leads here from anywhere. */
        return true;
    case PHASE_RESCUING:
        return commits->phase < PHASE_PUBLISHING;
    case PHASE_CHECKPOINTING:
        return commits->phase == PHASE_RESCUING;
    case PHASE_FLUSHING:
        return commits->phase == PHASE_CHECKPOINTING;
    case PHASE_PUBLISHING: /* Rules 3 and 4. */
        return commits->phase == PHASE_FLUSHING && commits->flushed == commits->latest;
    case PHASE_REAPING: /* Rule 5. */
        return commits->phase == PHASE_PUBLISHING && commits->durable == commits->latest;
    }
    return false;
}

static void enter_phase(struct pool *pool, enum phase next)
{
    struct commits *commits = pool->commits;
    ASSERT(holds_pool_lock(pool) && holds_commit_lock(pool));
    ASSERT(commits->durable <= commits->flushed && commits->flushed <= commits->latest);
    ASSERT(may_enter(commits, next));
    commits->phase = next;
}

/* A rescue is part of a commit, so it must not start another between its batches. */
static int never_pause(struct pool *pool)
{
    (void)pool;
    return 0;
}

/* With fewer disks than this, a new segment would lack a shard too. */
static bool has_disks_for_rescue(struct pool *pool)
{
    return count_bits(space_totals(pool->store).usable) > pool->members->root.shape.parity;
}

/* Data that cannot be moved stays where it is, and is committed with the failed shard recorded. */
static int rescue_failed_writes(struct pool *pool)
{
    static const struct relocation rescue = {.rules.reserve_on = UINT64_MAX, .pause = never_pause};
    enter_phase(pool, PHASE_RESCUING);
    unsigned attempts = 0;
    for (;;) {
        struct segment *segment = store_next_to_rescue(pool->store);
        if (!segment)
            return 0;
        uint64_t id = segment->record.id;
        segment_put(segment);

        /* The gate refuses a copy on which further writes failed. The next avoids those disks. */
        int result = -EPERM;
        while (result == -EPERM && attempts < MAX_ATTEMPTS && has_disks_for_rescue(pool)) {
            attempts++;
            result = relocate(pool, &id, 1, &rescue);
        }
        if (result == -ENOSPC)
            pool->commits->underprotected = true;
        TRY(meta_failure(pool->meta));
    }
}

static void record_disk_errors(struct pool *pool)
{
    for_each_bit (slot, members_present(pool->members)) {
        struct disk_errors errors = disk_health(pool->members->slots[slot].disk).errors;
        uint64_t *counters = meta_disk_counters(pool->meta, slot);
        counters[READ_ERRORS] = errors.read;
        counters[WRITE_ERRORS] = errors.write;
        counters[CHECKSUM_ERRORS] = errors.checksum;
    }
}

/* Each layer hands its changes to the one below, until they are all pages and sealed runs. */
static int take_checkpoint(struct pool *pool)
{
    enter_phase(pool, PHASE_CHECKPOINTING);
    record_disk_errors(pool);
    pool->commits->latest++;
    TRY(inode_save_all(pool->inodes));
    TRY(store_checkpoint(pool->store));
    TRY(meta_checkpoint(pool->meta));
    return pages_checkpoint(pool->pages);
}

/* Returns -EAGAIN if a shard failed, so that the checkpoint's records are wrong. */
static int flush_checkpoint(struct pool *pool, struct problem *problem)
{
    enter_phase(pool, PHASE_FLUSHING);
    uint64_t failed_disks = 0;
    store_start_writes(pool->store);
    TRY(pages_send(pool->pages, &failed_disks));
    failed_disks |= members_flush(pool->members);
    TRY(members_drop(pool->members, failed_disks, problem));

    bool shard_failed = store_finish_writes(pool->store);
    if (shard_failed)
        return -EAGAIN;
    pool->commits->flushed = pool->commits->latest;
    return 0;
}

static int attempt_checkpoint(struct pool *pool, struct problem *problem)
{
    TRY(rescue_failed_writes(pool));
    TRY(take_checkpoint(pool));
    int result = flush_checkpoint(pool, problem);
    if (result)
        pages_retract(pool->pages);
    return result;
}

static int make_durable(struct pool *pool, struct problem *problem)
{
    /* Leave out the disks that have failed since the last commit. */
    TRY(members_drop(pool->members, 0, problem));

    int result = -EAGAIN;
    for (unsigned attempt = 0; result == -EAGAIN && attempt < MAX_ATTEMPTS; attempt++)
        result = attempt_checkpoint(pool, problem);
    TRY(result);

    enter_phase(pool, PHASE_PUBLISHING);
    pages_accept(pool->pages);
    TRY(members_publish(pool->members, problem));
    pool->commits->durable = pool->commits->latest;
    return 0;
}

/* Deletes what the new root does not need. The commit stands even if this fails. */
static void reap(struct pool *pool, uint64_t writing_before)
{
    enter_phase(pool, PHASE_REAPING);
    /* If a disk dropped out, the next commit must record the errors that caused it. */
    if (pool->members->writing != writing_before)
        meta_touch(pool->meta);
    (void)pool_fail(pool, store_reap(pool->store));
}

static const char *explain_failure(int error, const struct problem *problem)
{
    if (error == -ENODATA)
        return "too many disks failed, or filled up, while it was writing";
    if (error == -ENOMEM)
        return "memory ran out";
    return problem->text;
}

int pool_commit_locked(struct pool *pool)
{
    struct commits *commits = pool->commits;
    struct members *members = pool->members;
    ASSERT(holds_pool_lock(pool) && holds_commit_lock(pool));
    ASSERT(commits->phase == PHASE_IDLE);
    if (!pool_is_writable(pool))
        return pool_has_stopped(pool) ? -EIO : -EROFS;

    uint64_t writing_before = members->writing;
    uint64_t demands_before = members->demands;
    struct problem problem = {"its metadata could not be written"};
    int result = make_durable(pool, &problem);
    if (result) {
        pool_stop(pool, explain_failure(result, &problem));
        enter_phase(pool, PHASE_IDLE);
        return -EIO;
    }

    members->demands_met = max64(demands_before, members->demands_met);
    reap(pool, writing_before);
    enter_phase(pool, PHASE_IDLE);
    if (commits->observe)
        commits->observe(commits->observer_context);
    return 0;
}

/* Broken metadata never counts as durable, so that a commit is tried, fails, and stops the pool. */
static bool is_durable(const struct pool *pool, uint64_t checkpoint)
{
    return pool->commits->durable >= checkpoint && meta_failure(pool->meta) == 0;
}

int pool_commit(struct pool *pool)
{
    ASSERT(holds_pool_lock(pool));
    if (!pool_is_writable(pool))
        return pool_has_stopped(pool) ? -EIO : 0;
    uint64_t needed = commit_needed_checkpoint(pool);
    if (is_durable(pool, needed))
        return 0;

    int result = 0;
    ticket_lock_acquire(&pool->locks.commit);
    /* A commit made while this thread waited may have done the work. That is group commit. */
    if (!is_durable(pool, needed))
        result = pool_commit_locked(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

uint64_t commit_latest_checkpoint(const struct pool *pool)
{
    return pool->commits->latest;
}

uint64_t commit_durable_checkpoint(const struct pool *pool)
{
    return pool->commits->durable;
}

uint64_t commit_needed_checkpoint(const struct pool *pool)
{
    uint64_t latest = pool->commits->latest;
    return meta_has_changes(pool->meta) ? latest + 1 : latest;
}

bool commit_take_underprotected(struct pool *pool)
{
    bool underprotected = pool->commits->underprotected;
    pool->commits->underprotected = false;
    return underprotected;
}

void commit_set_observer(struct pool *pool, void (*observe)(void *context), void *context)
{
    ASSERT(holds_pool_lock(pool));
    pool->commits->observe = observe;
    pool->commits->observer_context = context;
}

void commit_clear_observer(struct pool *pool)
{
    ASSERT(holds_pool_lock(pool));
    pool->commits->observe = NULL;
}
