/* status.c: describes a pool's health and space, in two steps. A snapshot takes what needs the pool
 * lock. Each disk's own health, which does not, is added whenever the status is asked for. */
#include "fs/pool/status.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fs/members/late.h"
#include "fs/members/roster.h"
#include "fs/pool/operation.h"
#include "fs/pool/protection.h"
#include "fs/pool/room.h"
#include "fs/pool/state.h"

enum {
    LOCK_TIMEOUT_MS = 1000,
    SILENCE_POLL_MS = 50
};

/* Its arrays are indexed like `status.disks`. */
struct snapshot {
    struct pool_status status;
    struct disk *disks[MAX_DISKS]; /* held, or NULL for a missing one */
    bool counted[MAX_DISKS];       /* `can_lose_disks` takes that disk to be trusted */
};

/* What checks have found while the pool was not writable. */
struct unrecorded_damage {
    enum pool_state state;
    int margin;       /* that it leaves */
    uint64_t trusted; /* the members that this margin counts on */
    uint64_t disks;   /* the members that it lies on */
};
static const struct unrecorded_damage NO_UNRECORDED_DAMAGE = {.margin = MAX_PARITY};

struct status_cache {
    struct mutex lock;       /* guards `latest`; it is taken after the pool lock, before a disk's */
    struct snapshot *latest; /* these two point into `snapshots` */
    struct snapshot *scratch; /* the pool lock guards this one */
    struct snapshot snapshots[2];

    struct unrecorded_damage unrecorded; /* the pool lock guards it */
};

struct status_cache *status_cache_new(void)
{
    struct status_cache *cache = calloc(1, sizeof *cache);
    if (!cache)
        return NULL;
    mutex_init(&cache->lock);
    cache->latest = &cache->snapshots[0];
    cache->scratch = &cache->snapshots[1];
    cache->unrecorded = NO_UNRECORDED_DAMAGE;
    return cache;
}

static void release_disks(struct snapshot *snapshot)
{
    for (unsigned i = 0; i < snapshot->status.disk_count; i++)
        disk_release(snapshot->disks[i]);
    snapshot->status.disk_count = 0;
}

void status_cache_free(struct status_cache *cache)
{
    if (cache)
        release_disks(cache->latest);
    free(cache);
}

static enum disk_state member_state(const struct members *members, unsigned slot)
{
    const struct root_member *record = &members->root.members[slot];
    if (!members->slots[slot].disk)
        return DISK_MISSING;
    if (has_bit(members_withheld(members), slot))
        return DISK_FAILING;
    if (!has_bit(members_current(members), slot) || record->joining || record->suspect)
        return DISK_STALE;
    return DISK_OK;
}

static const char *member_note(const struct members *members, unsigned slot)
{
    const struct root_member *record = &members->root.members[slot];
    const struct member *member = &members->slots[slot];
    if (has_bit(members_unanswered(members), slot))
        return "late: not answering when the pool was opened";
    if (!member->disk)
        return "";
    if (has_bit(members_withheld(members), slot))
        return "its roots cannot be read, and may hold commits that the other disks lack";
    if (record->joining && !record->leaving)
        return "still being filled";
    if (member->out_of_room)
        return "full, and behind the others";
    if (!has_bit(members_current(members), slot))
        return "behind the others";
    if (record->suspect)
        return "may have lost data";
    if (record->damaged)
        return "has bad sectors in its metadata";
    return "";
}

static void describe_member(struct pool *pool, unsigned slot, struct disk_status *status)
{
    const struct members *members = pool->members;
    const struct root_member *record = &members->root.members[slot];
    const struct member *member = &members->slots[slot];
    const uint64_t *counters = meta_disk_counters(pool->meta, slot);
    uint64_t metadata_bytes =
        record->complete_copies * pages_file_bytes(members->root.tree.page_count);

    *status = (struct disk_status){
        .id = record->id,
        .state = member_state(members, slot),
        .full = has_bit(room_totals(pool)->full, slot) || member->out_of_room,
        .filled_from_outside = has_bit(room_totals(pool)->filled_from_outside, slot),
        .leaving = record->leaving,
        .joining = record->joining,
        .metadata_damaged = record->damaged,
        .late = has_bit(members_unanswered(members), slot),
        .used_bytes = counters[USED_BYTES] + metadata_bytes,
        .read_errors = counters[READ_ERRORS],
        .write_errors = counters[WRITE_ERRORS],
        .checksum_errors = counters[CHECKSUM_ERRORS],
    };
    if (record->successor != NO_SLOT)
        status->successor_id = members->root.members[record->successor].id;
    snprintf(status->path, sizeof status->path, "%s", member->path ? member->path : "");
    snprintf(status->note, sizeof status->note, "%s", member_note(members, slot));
}

static enum pool_state judge(const struct pool *pool, const struct pool_status *status,
                             int protection_error)
{
    bool records_are_unreadable = protection_error != 0 && protection_error != -ETIMEDOUT;
    if (records_are_unreadable || status->segments_with_loss > 0 || pool_has_lost_metadata(pool))
        return POOL_DAMAGED;
    if (status->segments_to_repair > 0 || status->can_lose_disks < status->shape.parity ||
        pool_has_stopped(pool) || root_damaged(&pool->members->root) != 0)
        return POOL_DEGRADED;
    return POOL_HEALTHY;
}

/* The disks that have failed since the damage was found add to it. */
static int unrecorded_margin(const struct status_cache *cache, uint64_t trusted)
{
    return cache->unrecorded.margin - (int)count_bits(cache->unrecorded.trusted & ~trusted);
}

void pool_note_unrecorded_damage(struct pool *pool, const struct placement *placement)
{
    struct status_cache *cache = pool->status;
    uint64_t trusted = members_trusted(pool->members);
    int margin = margin_of_placement(placement, trusted);
    enum pool_state state = placement->health == SEGMENT_HAS_LOSS ? POOL_DAMAGED : POOL_DEGRADED;
    cache->unrecorded.margin = (int)min_signed(unrecorded_margin(cache, trusted), margin);
    cache->unrecorded.trusted = trusted;
    cache->unrecorded.disks |= placement->damaged;
    if (state > cache->unrecorded.state)
        cache->unrecorded.state = state;
}

void pool_record_damage_as_suspicion(struct pool *pool)
{
    struct unrecorded_damage *unrecorded = &pool->status->unrecorded;
    roster_set_suspect(pool->members, unrecorded->disks, true);
    unrecorded->disks = 0;
    /* Suspicion does not say that anything is lost. */
    if (unrecorded->state != POOL_DAMAGED)
        *unrecorded = NO_UNRECORDED_DAMAGE;
}

void pool_forget_unrecorded_damage(struct pool *pool)
{
    pool->status->unrecorded = NO_UNRECORDED_DAMAGE;
}

static void allow_for_unrecorded(const struct status_cache *cache, uint64_t trusted,
                                 struct pool_status *status)
{
    int margin = unrecorded_margin(cache, trusted);
    if (margin < (int)status->can_lose_disks)
        status->can_lose_disks = (unsigned)max_signed(margin, 0);
    if (cache->unrecorded.state > status->state)
        status->state = cache->unrecorded.state;
}

static void take_snapshot(struct pool *pool, struct snapshot *snapshot)
{
    struct pool_status *status = &snapshot->status;
    const struct members *members = pool->members;
    /* This comes first, so that a disk which fails in between is subtracted twice, not never. */
    uint64_t trusted = members_trusted(members);
    struct protection protection;
    int protection_error = pool_protection(pool, &protection);

    memcpy(status->id, members->root.pool_id, POOL_ID_BYTES);
    status->shape = members->root.shape;
    status->can_lose_disks = 0;
    if (protection_error == 0 && protection.margin > 0 && !pool_has_lost_metadata(pool))
        status->can_lose_disks = (unsigned)protection.margin;
    status->writable = pool_is_writable(pool);
    snprintf(status->read_only_reason, sizeof status->read_only_reason, "%.511s",
             pool_read_only_reason(pool));
    status->crowded_out = room_is_crowded_out(pool);
    status->free_bytes = room_free_bytes(pool);
    status->size_bytes = pool->counters[LIVE_BYTES] + status->free_bytes;
    status->file_count = pool->counters[INODE_COUNT];
    status->segments_to_repair = protection.segments_to_repair;
    status->segments_with_loss = protection.segments_with_loss;
    status->last_scrub = (int64_t)pool->counters[LAST_SCRUB];
    status->user_bytes_written = pool->activity.user_bytes_written;
    status->cleaner_bytes_written = pool->activity.cleaner_bytes_written;
    status->state = judge(pool, status, protection_error);
    allow_for_unrecorded(pool->status, trusted, status);

    ASSERT(status->disk_count == 0);
    for_each_bit (slot, root_members(&members->root)) {
        unsigned index = status->disk_count++;
        snapshot->disks[index] = disk_hold(members->slots[slot].disk);
        snapshot->counted[index] = has_bit(trusted, slot);
        describe_member(pool, slot, &status->disks[index]);
    }
}

void pool_remember_status(struct pool *pool)
{
    struct status_cache *cache = pool->status;
    ASSERT(holds_pool_lock(pool));
    /* It is built aside, as reading the segments' records may have to wait for a disk. */
    struct snapshot *fresh = cache->scratch;
    room_invalidate(pool);
    take_snapshot(pool, fresh);

    mutex_lock(&cache->lock);
    cache->scratch = cache->latest;
    cache->latest = fresh;
    mutex_unlock(&cache->lock);
    release_disks(cache->scratch);
}

/* The gravest trouble replaces the note from the snapshot. */
static void note_trouble(const struct disk_health *health, struct disk_status *status)
{
    char *note = status->note;
    const size_t size = sizeof status->note;
    if (health->released)
        snprintf(note, size, "its filesystem is dead, and can be unmounted");
    else if (status->late)
        snprintf(note, size, "late: not answering for %lld s",
                 (long long)divide_up((uint64_t)health->silent_ms, 1000));
    else if (health->write_error == -ETIMEDOUT)
        snprintf(note, size, "left out while it was late; it answers again");
    else if (health->write_error == -ENOSPC)
        status->full = true;
    else if (health->write_error == -ESTALE)
        snprintf(note, size, "cannot be written: its files were deleted");
    else if (health->write_error)
        snprintf(note, size, "cannot be written: %s", strerror(-health->write_error));
    else if (health->unreadable)
        snprintf(note, size, "cannot be read");
}

static void add_health(const struct disk_deadlines *deadlines, const struct disk_health *health,
                       struct disk_status *status)
{
    status->read_errors = health->errors.read;
    status->write_errors = health->errors.write;
    status->checksum_errors = health->errors.checksum;
    status->late_calls = health->late_calls;
    status->size_bytes = health->space.size_bytes;
    status->free_bytes = health->space.free_bytes;
    status->late = health->silent_ms >= deadlines->late_ms;
    status->read_only = health->write_error == -EROFS;
    note_trouble(health, status);

    bool writes_fail = health->write_error != 0 && health->write_error != -ENOSPC;
    if (writes_fail || health->unreadable || health->silent_ms >= deadlines->timeout_ms)
        status->state = DISK_FAILING;
}

/* Copies the snapshot, and corrects it for what has happened to the disks since. */
static void describe_now(const struct snapshot *snapshot, const struct disk_deadlines *deadlines,
                         struct pool_status *status)
{
    size_t used_bytes = offsetof(struct pool_status, disks) +
                        snapshot->status.disk_count * sizeof(struct disk_status);
    memcpy(status, &snapshot->status, used_bytes);
    for (unsigned i = 0; i < status->disk_count; i++) {
        if (snapshot->disks[i]) {
            struct disk_health health = disk_health(snapshot->disks[i]);
            add_health(deadlines, &health, &status->disks[i]);
            bool is_out = !disk_health_is_trusted(&health, deadlines);
            if (is_out && snapshot->counted[i] && status->can_lose_disks > 0)
                status->can_lose_disks--;
        }
        if (status->disks[i].state != DISK_OK && status->state == POOL_HEALTHY)
            status->state = POOL_DEGRADED;
    }
}

/* Tells whether some disk has been silent for at least `least_ms`, but is not late yet. */
static bool some_disk_is_nearly_late(struct pool *pool, int64_t least_ms)
{
    struct status_cache *cache = pool->status;
    bool found = false;
    mutex_lock(&cache->lock);
    for (unsigned i = 0; i < cache->latest->status.disk_count && !found; i++) {
        struct disk *disk = cache->latest->disks[i];
        int64_t silent_ms = disk ? disk_health(disk).silent_ms : 0;
        found = silent_ms >= least_ms && silent_ms < pool->members->context.deadlines.late_ms;
    }
    mutex_unlock(&cache->lock);
    return found;
}

/* A disk that has been silent for most of this call may be about to count as late. A short wait
 * lets the status name it, where it would otherwise call the pool healthy. */
static void wait_out_silence(struct pool *pool, int64_t began_ms)
{
    int64_t longest_ms = pool->members->context.deadlines.late_ms * 3 / 2;
    for (;;) {
        int64_t spent_ms = host_ms(pool->host) - began_ms;
        if (spent_ms >= longest_ms || !some_disk_is_nearly_late(pool, spent_ms / 2 + 1))
            return;
        pool->host->sleep_ms(pool->host->context, SILENCE_POLL_MS);
    }
}

void pool_status(struct pool *pool, struct pool_status *status)
{
    int64_t began_ms = host_ms(pool->host);
    if (mutex_lock_within(&pool->locks.pool, LOCK_TIMEOUT_MS)) {
        /* On an idle pool this is the only call that can show a disk to have hung. */
        space_measure(pool->store);
        pool_remember_status(pool);
        pool_leave(pool, 0);
    }
    wait_out_silence(pool, began_ms);

    mutex_lock(&pool->status->lock);
    describe_now(pool->status->latest, &pool->members->context.deadlines, status);
    mutex_unlock(&pool->status->lock);
}
