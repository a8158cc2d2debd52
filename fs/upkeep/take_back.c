/* take_back.c: looks at the listed paths, and starts an epoch that includes what it finds.
 *
 * 1. A disk is read without the commit lock, so one that is still slow holds up no commit.
 * 2. Before a disk is used again, a commit that leaves it out records the runs that it has missed.
 * 3. The healer waits twice as long after each attempt at a path, so a disk that keeps dropping out
 *    is tried less and less often. Finding nothing there costs no disk any work, and is no attempt.
 */
#include "fs/upkeep/take_back.h"

#include <errno.h>

#include "fs/members/last_resort.h"
#include "fs/members/late.h"
#include "fs/members/roster.h"
#include "fs/pool/commit.h"
#include "fs/pool/histories.h"
#include "fs/pool/open.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"
#include "fs/upkeep/newcomer.h"

enum {
    FIRST_PAUSE_MS = 2000,
    LONGEST_PAUSE_MS = 4 * 60 * 60 * 1000,
    /* A path that has needed no attempt for this long starts again from the first pause. */
    FORGIVEN_AFTER_MS = 60 * 60 * 1000
};

/* What came of looking at a path. */
enum outcome {
    FOUND_NOTHING,
    FOUND_NO_USE, /* a drive was asked, or is hung, but it is not taken back */
    FOUND_MEMBER
};

struct search {
    struct pool *pool;
    enum disk_wait wait; /* for a label or a root */
    struct problem *problem;
    uint64_t *revived; /* gathers the members that answer again, after having been left out */
};

/* Rule 2. It needs the commit lock. */
static int record_what_was_missed(struct pool *pool)
{
    if (!pool_is_writable(pool) || !meta_has_changes(pool->meta))
        return 0;
    return pool_commit_locked(pool);
}

static void report_return(const struct pool *pool, const char *path)
{
    host_report(pool->host, EVENT_DISK_RETURNED, path, "disk %s has come back", path);
}

/* Refuses a disk whose roots conflict with the pool's, and remembers that in case they cannot be
 * read the next time. It needs the commit lock. */
static int check_history(struct pool *pool, unsigned slot, const struct candidate *candidate,
                         struct problem *why)
{
    TRY(candidate_check_returning(pool->members, candidate, why));
    if (!candidate->has_root)
        return 0;
    const char *path = disk_info(candidate->member.disk)->path;
    int result = histories_check_disk(pool, &candidate->root, path, why);
    if (result == -ENOTUNIQ && !pool->members->root.members[slot].bypassed) {
        roster_set_bypassed(pool->members, bit(slot), true);
        meta_touch(pool->meta);
    }
    return result;
}

/* ---- Members that are present ---- */

enum presence {
    PRESENCE_ANSWERS,
    PRESENCE_SILENT, /* it is late or gives only errors, but may still be that disk */
    PRESENCE_DEAD,   /* its filesystem is dead, and is still mounted */
    PRESENCE_GONE    /* the directory has stopped being that disk */
};

/* With its roots still there, a disk has only lost its labels. */
static int look_for_roots(const struct members *members, struct disk *disk, enum presence *out)
{
    struct member stand_in = {.disk = disk};
    struct root root;
    int result = member_read_roots(&stand_in, members->root.pool_id, WAIT_UNTIL_TIMEOUT, &root);
    if (result == 0)
        *out = PRESENCE_ANSWERS;
    else if (result == -ENOENT && !member_roots_failed_to_read(&stand_in))
        *out = PRESENCE_GONE;
    return result == -ENOMEM ? result : 0;
}

/* A dead drive is kept for what it can still give, until another takes its place. */
static int look_for_other_drive(const struct members *members, const struct member *member,
                                enum presence *out)
{
    struct candidate at_path;
    int result = candidate_open(members, member->path, WAIT_UNTIL_TIMEOUT, &at_path);
    if (result == 0 && at_path.opened && !is_same_directory(at_path.member.disk, member->disk))
        *out = PRESENCE_GONE;
    disk_release(at_path.member.disk);
    return result == -ENOMEM ? result : 0;
}

/* Called without the pool lock. Fails only with -ENOMEM. */
static int find_presence(const struct members *members, unsigned slot, enum presence *out)
{
    const struct member *member = &members->slots[slot];
    struct label label;
    unsigned bad_labels;
    int result = label_read(member->disk, WAIT_UNTIL_TIMEOUT, &label, &bad_labels);
    *out = PRESENCE_SILENT;
    if (result == -ENOMEM)
        return result;
    if (disk_health(member->disk).released) {
        /* It holds nothing open. Whatever answers at its path now must be opened afresh. */
        *out = result == 0 || result == -ENOENT ? PRESENCE_GONE : PRESENCE_DEAD;
        return 0;
    }
    if (result == -ETIMEDOUT)
        return 0;
    if (result == -ENOENT)
        return look_for_roots(members, member->disk, out);
    if (result)
        return look_for_other_drive(members, member, out);
    /* It may have been emptied, and then given to another pool. */
    bool is_ours = memcmp(label.pool_id, members->root.pool_id, POOL_ID_BYTES) == 0;
    *out = is_ours ? PRESENCE_ANSWERS : PRESENCE_GONE;
    return 0;
}

static void detach(struct pool *pool, unsigned slot)
{
    ticket_lock_acquire(&pool->locks.commit);
    struct disk *disk = roster_detach(pool->members, slot);
    ticket_lock_release(&pool->locks.commit);
    store_drop_read_ahead(pool->store);
    pool_remember_status(pool);
    newcomer_release_disk(pool, disk);
}

/* Makes the member missing if it has gone. */
static int probe(struct pool *pool, unsigned slot, enum presence *presence)
{
    mutex_unlock(&pool->locks.pool);
    int result = find_presence(pool->members, slot, presence);
    mutex_lock(&pool->locks.pool);
    if (result == 0 && *presence == PRESENCE_GONE)
        detach(pool, slot);
    return result;
}

int take_back_let_go_of_emptied(struct pool *pool)
{
    for_each_bit (slot, members_present(pool->members)) {
        enum presence presence;
        TRY(probe(pool, slot, &presence));
    }
    return 0;
}

static int leave_out(struct pool *pool, unsigned slot)
{
    ticket_lock_acquire(&pool->locks.commit);
    roster_leave_out(pool->members, slot);
    int result = record_what_was_missed(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

/* Called without the pool lock. */
static int revive_and_read_roots(const struct search *search, struct candidate *as_read)
{
    struct disk_call revive = {.operation = DISK_REVIVE, .wait = WAIT_UNTIL_TIMEOUT};
    TRY(disk_perform(as_read->member.disk, &revive, NULL));
    const uint8_t *pool_id = search->pool->members->root.pool_id;
    int result = member_read_roots(&as_read->member, pool_id, search->wait, &as_read->root);
    as_read->has_root = result == 0;
    return result == -ENOENT ? 0 : result;
}

/* Its roots may not have been readable when the pool was opened. Needs the commit lock. */
static int note_roots(struct pool *pool, unsigned slot, const struct candidate *as_read)
{
    const char *path = pool->members->slots[slot].path;
    struct problem why;
    int result = check_history(pool, slot, as_read, &why);
    if (result) {
        host_report(pool->host, EVENT_WARNING, path, "%s is not taken back: %s", path, why.text);
        return result;
    }
    roster_note_roots(pool->members, slot, &as_read->member, as_read->root.version.generation);
    return 0;
}

static int revive(const struct search *search, unsigned slot, enum outcome *outcome)
{
    struct pool *pool = search->pool;
    struct candidate as_read = {.member.disk = pool->members->slots[slot].disk};
    TRY(leave_out(pool, slot));

    mutex_unlock(&pool->locks.pool);
    int result = revive_and_read_roots(search, &as_read);
    mutex_lock(&pool->locks.pool);
    if (result == 0) {
        ticket_lock_acquire(&pool->locks.commit);
        result = note_roots(pool, slot, &as_read);
        ticket_lock_release(&pool->locks.commit);
    }
    if (result) {
        disk_leave_out(
            as_read.member.disk); /* no root may be sent to it before its own are known */
        return result == -ENOMEM ? result : 0;
    }
    if (has_bit(members_withheld(pool->members), slot))
        return 0;
    *search->revived |= bit(slot);
    *outcome = FOUND_MEMBER;
    return 0;
}

/* A disk that answers may still refuse writes, which only the start of an epoch shows. */
static void report_revived(const struct search *search)
{
    const struct members *members = search->pool->members;
    for_each_bit (slot, members_without_failed(members, *search->revived))
        report_return(search->pool, members->slots[slot].path);
}

static bool is_left_out(const struct pool *pool, unsigned slot)
{
    const struct members *members = pool->members;
    if (disk_health(members->slots[slot].disk).write_error != 0)
        return true;
    return pool_is_writable(pool) && !has_bit(members->writing, slot);
}

/* One good read is all that a disk needs if only its reads had failed. */
static bool needs_attention(const struct pool *pool, unsigned slot)
{
    return is_left_out(pool, slot) || disk_health(pool->members->slots[slot].disk).unreadable;
}

static int retry(const struct search *search, unsigned slot, enum outcome *outcome)
{
    struct pool *pool = search->pool;
    enum presence presence;
    TRY(probe(pool, slot, &presence));
    if (presence == PRESENCE_GONE || presence == PRESENCE_DEAD)
        return 0;
    *outcome = FOUND_NO_USE;
    /* A command tries even a silent disk, which may be busy with a bad sector of its label. */
    bool is_worth_trying = presence == PRESENCE_ANSWERS || search->wait == WAIT_UNTIL_LIMIT;
    if (is_worth_trying && pool_is_writable(pool) && is_left_out(pool, slot))
        return revive(search, slot, outcome);
    if (presence == PRESENCE_ANSWERS && !needs_attention(pool, slot))
        report_return(pool, pool->members->slots[slot].path);
    return 0;
}

/* ---- Members that are missing ---- */

/* Needs the commit lock. */
static int attach(const struct search *search, unsigned slot, const struct candidate *candidate,
                  struct problem *why)
{
    struct pool *pool = search->pool;
    TRY(check_history(pool, slot, candidate, why));
    /* If this stops the pool, the disk is still wanted for reading. */
    (void)record_what_was_missed(pool);
    TRY(roster_take_back(pool->members, slot, candidate));
    pool_restore_disk_errors(pool, slot);
    return 0;
}

/* A member that is newer than the pool is an error: to write, with it or without it, would give up
 * what only it has. */
static int take_in(const struct search *search, unsigned slot, struct candidate *candidate,
                   enum outcome *outcome)
{
    struct pool *pool = search->pool;
    const char *path = disk_info(candidate->member.disk)->path;
    struct problem why;
    mutex_unlock(&pool->locks.pool);
    int result = candidate_read_returning(pool->members, candidate, search->wait, &why);
    mutex_lock(&pool->locks.pool);
    if (result == 0) {
        ticket_lock_acquire(&pool->locks.commit);
        result = attach(search, slot, candidate, &why);
        ticket_lock_release(&pool->locks.commit);
    }

    if (result == 0) {
        report_return(pool, path);
        *outcome = FOUND_MEMBER;
    } else if (result == -ESTALE) {
        *search->problem = why;
    } else if (result != -ENOMEM) {
        host_report(pool->host, EVENT_WARNING, path, "%s is not taken back: %s", path, why.text);
    }
    return result;
}

/* Opens the path, or goes on with the disk that is kept for it. Returns -EALREADY if the healer has
 * nothing to learn there. It is called without the pool lock. */
static int open_or_reopen(const struct search *search, const char *path, struct last_resort kept,
                          enum disk_wait wait, struct candidate *out)
{
    const struct members *members = search->pool->members;
    *out = (struct candidate){0};
    int result = -ENOENT;
    if (kept.disk && !disk_health(kept.disk).released)
        result = candidate_check_still_there(members, kept.disk, wait);
    if (result == -ETIMEDOUT || result == -ENOMEM)
        return result;
    if (result)
        return candidate_open(members, path, wait, out);
    if (kept.is_settled && search->wait != WAIT_UNTIL_LIMIT)
        return -EALREADY;
    return candidate_reopen(kept.disk, wait, out);
}

/* Also tells whether the directory is worth keeping as a last resort. Waits. */
static int open_path(const struct search *search, const char *path, struct candidate *out,
                     bool *may_hold_data)
{
    struct pool *pool = search->pool;
    const struct members *members = pool->members;
    enum disk_wait wait = members->unwanted ? WAIT_UNTIL_TIMEOUT : search->wait;
    struct last_resort kept = last_resort_hold(members, path);

    mutex_unlock(&pool->locks.pool);
    int result = open_or_reopen(search, path, kept, wait, out);
    *may_hold_data = result == 0 && out->label_result != 0 && last_resort_may_hold_data(out);
    disk_release(kept.disk);
    mutex_lock(&pool->locks.pool);
    *may_hold_data |= result == 0 && is_former_member(members, out);
    return result;
}

/* Has the last resort for the path be what is there now. Waits. */
static void update_last_resort(struct pool *pool, const char *path,
                               const struct candidate *candidate, bool is_kept)
{
    if (!candidate->opened)
        return;
    struct disk *earlier = last_resort_take(pool->members, path);
    if (is_kept)
        last_resort_keep(pool->members, candidate);
    newcomer_release_disk(pool, earlier);
}

/* Waits. */
static void note_answer(struct pool *pool, const char *path, enum answer answer)
{
    ticket_lock_acquire(&pool->locks.commit);
    members_note_answer(pool->members, path, answer);
    ticket_lock_release(&pool->locks.commit);
}

static int look_for_missing(const struct search *search, const char *path, enum outcome *outcome)
{
    struct pool *pool = search->pool;
    struct members *members = pool->members;
    struct candidate candidate;
    bool may_hold_data;
    int result = open_path(search, path, &candidate, &may_hold_data);
    if (result == -EALREADY) {
        note_answer(pool, path, ANSWER_IN_TIME);
        return 0;
    }

    if (result || candidate.label_result != -ENOENT)
        *outcome = FOUND_NO_USE;
    unsigned slot = result ? NO_SLOT : newcomer_slot_of(pool, &candidate);
    if (slot != NO_SLOT && !members->slots[slot].disk)
        result = take_in(search, slot, &candidate, outcome);
    if (result != -ENOMEM) {
        bool was_late = result == -ETIMEDOUT || candidate.label_result == -ETIMEDOUT;
        note_answer(pool, path, was_late ? ANSWER_LATE : ANSWER_IN_TIME);
        update_last_resort(pool, path, &candidate, may_hold_data || was_late);
    }
    newcomer_release_disk(pool, candidate.member.disk);
    return result == -ENOMEM || result == -ESTALE ? result : 0;
}

/* ---- Paths ---- */

static unsigned member_present_at(const struct members *members, const char *path)
{
    for_each_bit (slot, members_present(members))
        if (strcmp(members->slots[slot].path, path) == 0)
            return slot;
    return NO_SLOT;
}

static int look_at(const struct search *search, const char *path, enum outcome *outcome)
{
    const struct members *members = search->pool->members;
    *outcome = FOUND_NOTHING;
    unsigned slot = member_present_at(members, path);
    if (slot != NO_SLOT && needs_attention(search->pool, slot))
        TRY(retry(search, slot, outcome));
    if (member_present_at(members, path) == NO_SLOT && members_missing(members) != 0)
        return look_for_missing(search, path, outcome);
    return 0;
}

/* ---- For commands ---- */

static int start_epoch(struct pool *pool, enum majority majority, struct problem *problem)
{
    ticket_lock_acquire(&pool->locks.commit);
    if (majority == MAJORITY_WAIVED && !pool_is_writable(pool))
        members_excuse_absent(pool->members);
    int result = pool_begin_writing(pool, problem);
    members_end_needless_excuses(pool->members);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

int take_back_all(struct upkeep *upkeep, enum majority majority, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    const struct members *members = pool->members;
    uint64_t revived = 0;
    const struct search search = {
        .pool = pool, .wait = WAIT_UNTIL_LIMIT, .problem = problem, .revived = &revived};
    /* This shows up a disk that has failed since the last commit. */
    if (pool_is_writable(pool)) {
        ticket_lock_acquire(&pool->locks.commit);
        int result = pool_commit_locked(pool);
        ticket_lock_release(&pool->locks.commit);
        TRY(result);
    }
    bool found = false;
    for (size_t i = 0; i < members->listed_count; i++) {
        enum outcome outcome;
        TRY(look_at(&search, members->listed_paths[i], &outcome));
        found |= outcome == FOUND_MEMBER;
    }
    if (!found && pool_is_writable(pool))
        return 0;
    int result = start_epoch(pool, majority, problem);
    report_revived(&search);
    return result;
}

/* ---- For the healer ---- */

static bool is_due(struct upkeep *upkeep, size_t index)
{
    const struct pool *pool = upkeep->pool;
    const struct members *members = pool->members;
    const char *path = members->listed_paths[index];
    if (host_ms(pool->host) < upkeep->looks[index].due_ms)
        return false;
    unsigned slot = member_present_at(members, path);
    if (slot == NO_SLOT)
        return members_missing(members) != 0;
    /* A disk that is still late will show by itself when it answers. */
    int64_t silent_ms = disk_health(members->slots[slot].disk).silent_ms;
    return needs_attention(pool, slot) && silent_ms < members->context.deadlines.late_ms;
}

/* Rule 3. */
static void schedule(struct look *look, enum outcome outcome, int64_t now_ms)
{
    if (outcome == FOUND_NOTHING) {
        look->due_ms = now_ms + FIRST_PAUSE_MS;
        return;
    }
    if (look->pause_ms == 0 || now_ms - look->tried_ms > look->pause_ms + FORGIVEN_AFTER_MS)
        look->pause_ms = FIRST_PAUSE_MS;
    else
        look->pause_ms = min_signed(2 * look->pause_ms, LONGEST_PAUSE_MS);
    look->tried_ms = now_ms;
    look->due_ms = now_ms + look->pause_ms;
}

/* If too many disks went together, an epoch would fail and stop the pool. Until a user changes
 * something, nothing is lost by waiting for more of them. */
static bool has_quorum_for_epoch(const struct members *members)
{
    uint64_t working = members_working(members);
    enum quorum quorum = members->writing == 0 ? QUORUM_TO_OPEN : QUORUM_TO_CONTINUE;
    struct problem unused;
    return members_check_quorum(members, working, quorum, &unused) == 0;
}

int take_back_due(struct upkeep *upkeep, bool *has_tried)
{
    struct pool *pool = upkeep->pool;
    const struct members *members = pool->members;
    struct problem problem;
    uint64_t revived = 0;
    const struct search search = {
        .pool = pool, .wait = WAIT_UNTIL_TIMEOUT, .problem = &problem, .revived = &revived};
    bool found = false;
    *has_tried = false;
    for (size_t i = 0; i < members->listed_count; i++) {
        if (!is_due(upkeep, i))
            continue;
        enum outcome outcome;
        uint64_t present_before = members_present(members);
        int result = look_at(&search, members->listed_paths[i], &outcome);
        schedule(&upkeep->looks[i], outcome, host_ms(pool->host));
        if (outcome != FOUND_NOTHING || members_present(members) != present_before)
            *has_tried = true;
        TRY(result);
        found |= outcome == FOUND_MEMBER;
    }
    int result = 0;
    if (found && pool_is_writable(pool) && has_quorum_for_epoch(members))
        result = start_epoch(pool, MAJORITY_NEEDED, &problem);
    report_revived(&search);
    return result;
}
