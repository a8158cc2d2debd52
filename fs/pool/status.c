/* status.c: describes a pool's health and space. */
#include <errno.h>
#include <stdio.h>

#include "fs/members/late.h"
#include "fs/pool/pool_private.h"

enum {
    LOCK_TIMEOUT_MS = 1000,
    VERDICT_POLL_MS = 50
};

uint64_t pool_working_members(struct pool *pool)
{
    uint64_t working = 0;
    for_each_bit (slot, members_present(pool->members))
        working |= disk_health(pool->members->slots[slot].disk).write_error ? 0 : bit(slot);
    return working;
}

/* They give no protection now, but what they hold is not lost. */
static uint64_t late_members(struct pool *pool)
{
    uint64_t late = members_unanswered(pool->members);
    for_each_bit (slot, members_present(pool->members))
        if (disk_health(pool->members->slots[slot].disk).write_error == -ETIMEDOUT)
            late |= bit(slot);
    return late;
}

struct protection_scan {
    uint64_t working, late;
    struct protection *found;
};

static void weigh_placement(void *context, const struct placement *placement, uint64_t segments)
{
    const struct protection_scan *scan = context;
    struct protection *found = scan->found;
    int margin = (int)count_bits(placement->sound & scan->working) - (int)placement->needed;
    if (placement->health == SEGMENT_HAS_LOSS && margin > 0)
        margin = 0; /* some stripe in it has nothing to spare */
    found->margin = margin < found->margin ? margin : found->margin;
    found->disks |= placement->disks;
    found->incomplete_segments += placement->sound != placement->disks ? segments : 0;
    bool too_few = count_bits(placement->sound & (scan->working | scan->late)) < placement->needed;
    if (placement->health == SEGMENT_HAS_LOSS || too_few)
        found->segments_with_loss += segments;
    else if (placement->health == SEGMENT_NEEDS_REPAIR || placement->sound != placement->disks)
        found->segments_to_repair += segments;
}

int pool_protection(struct pool *pool, struct protection *out)
{
    struct protection_scan scan = {pool_working_members(pool), late_members(pool), out};
    *out = (struct protection){.margin = (int)pool->members->root.shape.parity};
    int result = pool->writable ? store_save(pool->store) : 0;
    return result ? result : placements_list(pool->meta, weigh_placement, &scan);
}

static void add_health(const struct disk_deadlines *deadlines, struct disk_health health,
                       struct disk_status *status)
{
    status->read_errors = health.errors.read;
    status->write_errors = health.errors.write;
    status->checksum_errors = health.errors.checksum;
    status->late_calls = health.late_calls;
    status->size_bytes = health.space.size_bytes;
    status->free_bytes = health.space.free_bytes;
    status->late = health.silent_ms >= deadlines->late_ms;
    if (health.released)
        snprintf(status->note, sizeof status->note, "its filesystem is dead, and can be unmounted");
    else if (health.silent_ms >= deadlines->late_ms)
        snprintf(status->note, sizeof status->note, "late: not answering for %lld s",
                 (long long)divide_up((uint64_t)health.silent_ms, 1000));
    else if (health.write_error == -ETIMEDOUT)
        snprintf(status->note, sizeof status->note, "left out while it was late; it answers again");
    else if (health.write_error == -ENOSPC)
        status->full = true;
    else if (health.write_error)
        snprintf(status->note, sizeof status->note, "cannot be written: %s",
                 health.write_error == -ESTALE ? "its files were deleted"
                                               : strerror(-health.write_error));
    else if (health.unreadable)
        snprintf(status->note, sizeof status->note, "cannot be read");
    if ((health.write_error && health.write_error != -ENOSPC) || health.unreadable ||
        health.silent_ms >= deadlines->timeout_ms)
        status->state = DISK_FAILING;
}

static void describe_disk(struct pool *pool, unsigned slot, struct disk_status *status)
{
    const struct members *members = pool->members;
    const struct root_member *record = &members->root.members[slot];
    const struct member *member = &members->slots[slot];
    const uint64_t *counters = meta_disk_counters(pool->meta, slot);
    bool current = members_current(members) & bit(slot);

    *status = (struct disk_status){
        .id = record->id,
        .state = !member->disk                                     ? DISK_MISSING
                 : current && !record->joining && !record->suspect ? DISK_OK
                                                                   : DISK_STALE,
        .full = pool_space(pool)->full & bit(slot) || member->out_of_room,
        .leaving = record->leaving,
        .late = members_unanswered(members) & bit(slot),
        .successor_id =
            record->successor == NO_SLOT ? 0 : members->root.members[record->successor].id,
        .used_bytes = counters[USED_BYTES] +
                      record->complete_copies * pages_file_bytes(members->root.tree.page_count),
        .read_errors = counters[READ_ERRORS],
        .write_errors = counters[WRITE_ERRORS],
        .checksum_errors = counters[CHECKSUM_ERRORS],
    };
    snprintf(status->path, sizeof status->path, "%s", member->path ? member->path : "");
    snprintf(status->note, sizeof status->note, "%s",
             status->late          ? "late: not answering when the pool was opened"
             : !member->disk       ? ""
             : record->joining     ? "still being filled"
             : member->out_of_room ? "full, and behind the others"
             : !current            ? "behind the others"
             : record->suspect     ? "may have lost data"
                                   : "");
}

static void describe(struct pool *pool, struct status_snapshot *snapshot)
{
    struct pool_status *status = &snapshot->status;
    const struct members *members = pool->members;
    struct protection protection;
    int error = pool_protection(pool, &protection);
    bool known = error == 0;
    uint64_t working = pool_working_members(pool), all = root_members(&members->root);
    uint64_t spare =
        saturating_sub(members->root.shape.parity,
                       members_short_by(members, working & ~root_suspects(&members->root)));

    memcpy(status->id, members->root.pool_id, POOL_ID_BYTES);
    status->shape = members->root.shape;
    status->can_lose_disks = !known || protection.margin < 0
                                 ? 0
                                 : (unsigned)min64(min64(spare, (uint64_t)protection.margin),
                                                   members_metadata_margin(members, working));
    status->writable = pool->writable;
    snprintf(status->read_only_reason, sizeof status->read_only_reason, "%.511s",
             pool->read_only_reason.text);
    status->free_bytes = pool_free_bytes(pool);
    status->size_bytes = pool->counters[LIVE_BYTES] + status->free_bytes;
    status->file_count = pool->counters[INODE_COUNT];
    status->segments_to_repair = protection.segments_to_repair;
    status->segments_with_loss = protection.segments_with_loss;
    status->last_scrub = (int64_t)pool->counters[LAST_SCRUB];
    status->user_bytes_written = pool->user_bytes_written;
    status->cleaner_bytes_written = pool->cleaner_bytes_written;

    if ((error && error != -ETIMEDOUT) || protection.segments_with_loss ||
        pool->counters[METADATA_FAULTS])
        status->state = POOL_DAMAGED;
    else if (protection.segments_to_repair || status->can_lose_disks < status->shape.parity ||
             pool->stopped || pool->counters[METADATA_TO_REPAIR])
        status->state = POOL_DEGRADED;
    else
        status->state = POOL_HEALTHY;
    status->disk_count = 0;
    for_each_bit (slot, all) {
        snapshot->disks[status->disk_count] = disk_hold(members->slots[slot].disk);
        snapshot->counted[status->disk_count] = working & bit(slot);
        describe_disk(pool, slot, &status->disks[status->disk_count++]);
    }
}

void pool_remember_status(struct pool *pool)
{
    /* Built aside, as that may have to wait for a disk. */
    struct status_snapshot *snapshot = pool->spare_status;
    pool->space_is_current = false;
    describe(pool, snapshot);
    mutex_lock(&pool->status_lock);
    pool->spare_status = pool->last_status;
    pool->last_status = snapshot;
    mutex_unlock(&pool->status_lock);
    status_snapshot_clear(pool->spare_status);
}

void status_snapshot_clear(struct status_snapshot *snapshot)
{
    for (; snapshot && snapshot->status.disk_count; snapshot->status.disk_count--)
        disk_release(snapshot->disks[snapshot->status.disk_count - 1]);
}

/* Tells whether a disk has been silent for about `silent_ms`, yet not long enough to be named. */
static bool awaits_verdict(struct pool *pool, int64_t silent_ms)
{
    bool awaits = false;
    mutex_lock(&pool->status_lock);
    for (unsigned i = 0; i < pool->last_status->status.disk_count; i++) {
        struct disk *disk = pool->last_status->disks[i];
        int64_t waited_ms = disk ? disk_health(disk).silent_ms : 0;
        awaits |= waited_ms > silent_ms / 2 && waited_ms < pool->members->context.deadlines.late_ms;
    }
    mutex_unlock(&pool->status_lock);
    return awaits;
}

void pool_status(struct pool *pool, struct pool_status *status)
{
    const struct disk_deadlines *deadlines = &pool->members->context.deadlines;
    int64_t began_ms = host_ms(pool->host);
    if (mutex_lock_within(&pool->locks.pool, LOCK_TIMEOUT_MS)) {
        /* On an idle pool this is the only call that can show a disk to have hung. */
        space_measure(pool->store);
        pool_remember_status(pool);
        pool_leave(pool, 0);
    }
    for (int64_t spent_ms;
         (spent_ms = host_ms(pool->host) - began_ms) < deadlines->late_ms * 3 / 2 &&
         awaits_verdict(pool, spent_ms);)
        pool->host->sleep_ms(pool->host->context, VERDICT_POLL_MS);
    mutex_lock(&pool->status_lock);
    const struct pool_status *last = &pool->last_status->status;
    memcpy(status, last,
           offsetof(struct pool_status, disks) + last->disk_count * sizeof *last->disks);
    for (unsigned i = 0; i < status->disk_count; i++) {
        if (pool->last_status->disks[i]) {
            struct disk_health health = disk_health(pool->last_status->disks[i]);
            add_health(deadlines, health, &status->disks[i]);
            bool is_out = health.write_error || health.silent_ms >= deadlines->timeout_ms;
            if (is_out && pool->last_status->counted[i] && status->can_lose_disks > 0)
                status->can_lose_disks--;
        }
        if (status->disks[i].state != DISK_OK && status->state == POOL_HEALTHY)
            status->state = POOL_DEGRADED;
    }
    mutex_unlock(&pool->status_lock);
}

int tree_statfs(struct pool *pool, struct statvfs *out)
{
    enum {
        BYTES_FOR_AN_INODE = 512
    };
    pool_enter(pool);
    if (space_measure_if_stale(pool->store))
        pool->space_is_current = false;
    uint64_t free_bytes = pool_free_bytes(pool);
    *out = (struct statvfs){
        .f_bsize = SECTOR_BYTES,
        .f_frsize = SECTOR_BYTES,
        .f_blocks = (pool->counters[LIVE_BYTES] + free_bytes) / SECTOR_BYTES,
        .f_bfree = free_bytes / SECTOR_BYTES,
        .f_bavail = free_bytes / SECTOR_BYTES,
        .f_files = pool->counters[INODE_COUNT] + free_bytes / BYTES_FOR_AN_INODE,
        .f_ffree = free_bytes / BYTES_FOR_AN_INODE,
        .f_favail = free_bytes / BYTES_FOR_AN_INODE,
        .f_namemax = TREE_NAME_MAX,
    };
    return pool_leave(pool, 0);
}
