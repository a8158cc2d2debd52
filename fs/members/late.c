/* late.c: leaves a late disk out of the commits, but only if that helps.
 *
 * 1. The others must have a quorum, and must be answering. So a pause of all the drives costs
 *    nothing but time, and neither does a bad sector on a pool that has no disk to spare.
 * 2. They must have been so for a whole timeout, since drives that pause together do not all
 *    wake in the same instant.
 * 3. Someone must be waiting for the commit, or the disk must be leaving anyway. Otherwise the
 *    disk has until the limit, so that a scrub or a reader that meets a bad sector does not cost
 *    the pool a disk.
 * 4. A pool that is not mounted gives up on any disk at the limit, so that a command ends. */
#include "fs/members/late.h"

#include "fs/base/bytes.h"
#include "fs/base/thread.h"

enum {
    POLL_MS = 100
};

/* ---- Waiting for a change ---- */

static uint64_t other_writers(const struct members *members, const struct disk *disk)
{
    uint64_t others = 0;
    for_each_bit (slot, members->writing)
        if (members->slots[slot].disk != disk)
            others |= bit(slot);
    return others;
}

static bool is_answering(const struct members *members, unsigned slot)
{
    struct disk_health health = disk_health(members->slots[slot].disk);
    return !health.write_error && health.silent_ms < members->context.deadlines.timeout_ms / 2;
}

/* Rule 1. */
static bool can_do_without(const struct members *members, const struct disk *disk)
{
    uint64_t others = other_writers(members, disk);
    if (others == members->writing)
        return true; /* it is not writing, so no commit counts on it */

    uint64_t answering = 0;
    for_each_bit (slot, others)
        if (is_answering(members, slot))
            answering |= bit(slot);
    /* One of them must hold every page. */
    if ((answering & members_current(members)) == 0)
        return false;
    struct problem unused;
    return members_check_quorum(members, answering, QUORUM_TO_CONTINUE, &unused) == 0;
}

static bool is_on_its_way_out(const struct members *members, const struct disk *disk)
{
    for_each_bit (slot, members->unwanted | root_leaving(&members->root))
        if (members->slots[slot].disk == disk)
            return true;
    return false;
}

static bool someone_waits(const struct members *members)
{
    return members->demands != members->demands_met || members->service == SERVICE_ENDING ||
           thread_is_interrupted();
}

/* Also puts off `leave_out_from_ms` whenever the pool cannot do without the disk. */
static bool should_leave_out(struct members *members, struct disk *disk)
{
    ASSERT(mutex_is_held(members->lock));
    const struct disk_deadlines *deadlines = &members->context.deadlines;
    /* This is measured afresh, as the pool lock may have been long in coming. */
    int64_t silent_ms = disk_health(disk).change_silent_ms;
    int64_t now_ms = host_ms(members->context.host);
    if (silent_ms >= deadlines->limit_ms && members->service != SERVICE_MOUNTED)
        return true; /* rule 4 */
    if (!can_do_without(members, disk)) {
        members->leave_out_from_ms = now_ms + deadlines->timeout_ms; /* rule 2 */
        return false;
    }
    bool is_urgent = someone_waits(members) || is_on_its_way_out(members, disk); /* rule 3 */
    int64_t allowed_ms = is_urgent ? deadlines->timeout_ms : deadlines->limit_ms;
    return now_ms >= members->leave_out_from_ms && silent_ms >= allowed_ms;
}

/* The other disks' writes may have gone no further than the cache. Only a read shows whether their
 * drives are answering. */
static void ping_other_writers(const struct members *members, const struct disk *disk)
{
    for_each_bit (slot, other_writers(members, disk))
        label_ping(members->slots[slot].disk);
}

int members_finish(struct members *members, struct disk *disk, struct disk_request *request)
{
    ASSERT(!mutex_is_held(members->lock));
    bool pinged = false;
    while (!disk_poll(request, POLL_MS)) {
        struct disk_health health = disk_health(disk);
        if (health.write_error)
            break;
        if (health.change_silent_ms < members->context.deadlines.late_ms / 2)
            continue;

        mutex_lock(members->lock);
        if (!pinged)
            ping_other_writers(members, disk);
        pinged = true;
        if (should_leave_out(members, disk))
            disk_leave_out(disk);
        mutex_unlock(members->lock);
    }
    return disk_collect(request, NULL);
}

bool members_commit_is_overdue(const struct members *members)
{
    ASSERT(mutex_is_held(members->lock));
    for_each_bit (slot, members->writing) {
        struct disk_health health = disk_health(members->slots[slot].disk);
        if (!health.write_error && health.change_silent_ms >= members->context.deadlines.limit_ms)
            return true;
    }
    return false;
}

/* ---- Directories that did not answer ---- */

/* Returns the missing members that were last seen at `path`. */
static uint64_t missing_from(const struct members *members, const char *path)
{
    uint64_t seen_there = 0;
    for_each_bit (slot, members_missing(members))
        if (members->slots[slot].path && strcmp(members->slots[slot].path, path) == 0)
            seen_there |= bit(slot);
    return seen_there;
}

/* A directory that did not answer has not said which disk it is. Unless one was last seen there, it
 * may be any that is missing. */
static uint64_t members_that_may_be_at(const struct members *members, const char *path)
{
    uint64_t seen_there = missing_from(members, path);
    if (seen_there != 0)
        return seen_there;
    return members_missing(members);
}

uint64_t members_unanswered(const struct members *members)
{
    uint64_t unanswered = 0;
    for (size_t i = 0; i < members->listed_count; i++)
        if (members->listed_was_late[i])
            unanswered |= members_that_may_be_at(members, members->listed_paths[i]);
    return unanswered;
}

void members_note_answer(struct members *members, const char *path, enum answer answer)
{
    ASSERT(members_both_locks_are_held(members));
    for (size_t i = 0; i < members->listed_count; i++)
        if (strcmp(members->listed_paths[i], path) == 0)
            members->listed_was_late[i] = answer == ANSWER_LATE;
}
