/* late.c: a late disk is left out only if that helps.
 *
 * 1. The others must have a quorum, and must be answering. So a pause of all the drives costs
 *    nothing but time, and neither does a bad sector on a pool that has no disk to spare.
 * 2. They must have been so for a whole timeout, since drives that pause together do not all
 *    wake in the same instant.
 * 3. Someone must be waiting for the commit, or the disk must be leaving anyway. Otherwise the
 *    disk has until the limit, so that a scrub or a reader that meets a bad sector does not cost
 *    the pool a disk. */
#include "fs/members/late.h"

#include "fs/base/bytes.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"

enum {
    POLL_MS = 100
};

static uint64_t other_writers(const struct members *members, const struct disk *disk)
{
    uint64_t others = 0;
    for_each_bit (slot, members->writing)
        if (members->slots[slot].disk != disk)
            others |= bit(slot);
    return others;
}

static bool can_do_without(const struct members *members, const struct disk *disk)
{
    uint64_t others = other_writers(members, disk), answering = 0;
    if (others == members->writing)
        return true; /* no commit counts on it */
    for_each_bit (slot, others) {
        struct disk_health health = disk_health(members->slots[slot].disk);
        if (!health.write_error && health.silent_ms < members->context.deadlines.timeout_ms / 2)
            answering |= bit(slot);
    }
    struct problem unused;
    return answering & members_current(members) &&
           members_check_quorum(members, answering, QUORUM_TO_CONTINUE, &unused) == 0;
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

static bool should_leave_out(struct members *members, const struct disk *disk, int64_t silent_ms)
{
    const struct disk_deadlines *deadlines = &members->context.deadlines;
    int64_t now_ms = host_ms(members->context.host);
    if (silent_ms >= deadlines->limit_ms && members->service != SERVICE_MOUNTED)
        return true;
    if (!can_do_without(members, disk)) {
        members->leave_out_from_ms = now_ms + deadlines->timeout_ms;
        return false;
    }
    bool hurries = someone_waits(members) || is_on_its_way_out(members, disk);
    return now_ms >= members->leave_out_from_ms &&
           silent_ms >= (hurries ? deadlines->timeout_ms : deadlines->limit_ms);
}

int members_finish(struct members *members, struct disk *disk, struct disk_request *request)
{
    bool pinged = false;
    while (!disk_poll(request, POLL_MS)) {
        struct disk_health health = disk_health(disk);
        if (health.write_error)
            break;
        if (health.change_silent_ms < members->context.deadlines.late_ms / 2)
            continue;
        mutex_lock(members->lock);
        /* The others' writes may have gone no further than the cache, so ask their drives. */
        for_each_bit (slot, pinged ? 0 : other_writers(members, disk))
            label_ping(members->slots[slot].disk);
        pinged = true;
        /* The lock may have been long in coming. */
        if (should_leave_out(members, disk, disk_health(disk).change_silent_ms))
            disk_leave_out(disk);
        mutex_unlock(members->lock);
    }
    return disk_collect(request, NULL);
}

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
    return seen_there ? seen_there : members_missing(members);
}

uint64_t members_unanswered(const struct members *members)
{
    uint64_t unanswered = 0;
    for (size_t i = 0; i < members->listed_count; i++)
        if (members->listed_was_late[i])
            unanswered |= members_that_may_be_at(members, members->listed_paths[i]);
    for_each_bit (slot, members_missing(members))
        if (members->slots[slot].was_late)
            unanswered |= bit(slot);
    return unanswered;
}

void members_note_answer(struct members *members, const char *path, bool answered)
{
    for (size_t i = 0; i < members->listed_count; i++)
        if (strcmp(members->listed_paths[i], path) == 0)
            members->listed_was_late[i] = !answered;
    /* A disk that joined after the pool was opened is in no list. */
    for_each_bit (slot, missing_from(members, path))
        members->slots[slot].was_late = !answered;
}

bool members_commit_is_overdue(const struct members *members)
{
    for_each_bit (slot, members->writing) {
        struct disk_health health = disk_health(members->slots[slot].disk);
        if (!health.write_error && health.change_silent_ms >= members->context.deadlines.limit_ms)
            return true;
    }
    return false;
}
