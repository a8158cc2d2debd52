/* commands.c: add, remove, replace, reshape and compact.
 *
 * Each checks all it can before it writes, records its intent, and then runs the reconciler. None
 * moves or gives up anything itself. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/members/roster.h"
#include "fs/pool/create.h"
#include "fs/pool/state.h"
#include "fs/store/space.h"
#include "fs/upkeep/cleaner.h"
#include "fs/upkeep/newcomer.h"
#include "fs/upkeep/reconcile.h"
#include "fs/upkeep/take_back.h"

enum {
    ID_DIGITS = 16
};

/* ---- Naming a disk ---- */

/* Returns 0 if the text is not an id. */
static uint64_t parse_id(const char *text)
{
    size_t digits = strspn(text, "0123456789abcdefABCDEF");
    if (digits == 0 || digits > ID_DIGITS || text[digits] != '\0')
        return 0;
    return strtoull(text, NULL, 16);
}

/* Where a path fits two members, the one that is on its way out is meant. */
static unsigned find_by_path(const struct members *members, const char *path)
{
    unsigned found = NO_SLOT;
    for_each_bit (slot, root_members(&members->root)) {
        const char *own_path = members->slots[slot].path;
        bool fits = own_path && strcmp(own_path, path) == 0;
        if (fits && (found == NO_SLOT || members->root.members[slot].leaving))
            found = slot;
    }
    return found;
}

/* Returns 0 if the disk was a member once. */
static int require_retired(struct pool *pool, uint64_t id, const char *name,
                           struct problem *problem)
{
    int result = meta_find_retired(pool->meta, id, name);
    if (result != -ENOENT)
        return result;
    return problem_set(problem, result, "%.1000s is not a disk of this pool%s", name,
                       host_advice(pool->host, TROUBLE_NO_SUCH_DISK));
}

/* The path may be another spelling of a member's, or the member may have moved there. */
static int find_by_looking(struct pool *pool, const char *path, unsigned *slot,
                           struct problem *problem)
{
    struct candidate candidate;
    int result = newcomer_open(pool, path, &candidate, problem);
    if (result == 0) {
        const char *real_path = disk_info(candidate.member.disk)->path;
        *slot = newcomer_slot_of(pool, &candidate);
        if (*slot == NO_SLOT)
            *slot = find_by_path(pool->members, real_path);
        if (*slot == NO_SLOT)
            result = require_retired(pool, 0, real_path, problem);
    }
    newcomer_release_disk(pool, candidate.member.disk);
    return result;
}

/* Gives NO_SLOT for a disk that has been retired, so that a command can be run again. */
static int find_member(struct pool *pool, const char *disk, unsigned *slot, struct problem *problem)
{
    uint64_t id = parse_id(disk);
    if (id != 0) {
        *slot = root_find(&pool->members->root, id);
        return *slot != NO_SLOT ? 0 : require_retired(pool, id, disk, problem);
    }
    *slot = find_by_path(pool->members, disk);
    return *slot != NO_SLOT ? 0 : find_by_looking(pool, disk, slot, problem);
}

/* ---- What add, remove and replace share ---- */

/* A replacement is a rebuild, whichever way it is going. */
static enum majority majority_for(const struct root *root, unsigned slot)
{
    return has_bit(intent_shared_seats(root), slot) ? MAJORITY_WAIVED : MAJORITY_NEEDED;
}

static void aim_at_seat(struct reconciliation *run, unsigned slot)
{
    const struct root *root = &run->upkeep->pool->members->root;
    run->goal.members = intent_seat(root, slot);
    /* The gate retires a replaced disk only if its heir lacks nothing. */
    run->goal.heals = has_bit(intent_shared_seats(root), slot);
}

/* Commits one change from the table of intent.h, which the caller has tried on a copy. */
static int record_intent(struct reconciliation *run, int (*change)(struct root *, unsigned),
                         unsigned slot)
{
    struct pool *pool = run->upkeep->pool;
    ticket_lock_acquire(&pool->locks.commit);
    int result = change(&pool->members->root, slot);
    if (result == 0) {
        store_close_streams(pool->store); /* their disks may no longer take data */
        aim_at_seat(run, slot);
        result = reconcile_record_goal(run);
    }
    ticket_lock_release(&pool->locks.commit);
    return result;
}

/* Has the member at the candidate's path stay. It may be missing, and be found there. */
static int record_staying(struct reconciliation *run, const struct candidate *candidate,
                          unsigned slot, struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    ticket_lock_acquire(&pool->locks.commit);
    int result = roster_list_path(pool->members, disk_info(candidate->member.disk)->path);
    ticket_lock_release(&pool->locks.commit);
    TRY(result);
    TRY(take_back_all(run->upkeep, majority_for(&pool->members->root, slot), problem));
    return record_intent(run, intent_add, slot);
}

static int record_joining(struct reconciliation *run, struct candidate *candidate,
                          unsigned replaced, struct problem *problem)
{
    struct upkeep *upkeep = run->upkeep;
    TRY(take_back_all(upkeep, replaced == NO_SLOT ? MAJORITY_NEEDED : MAJORITY_WAIVED, problem));
    TRY(newcomer_join(upkeep->pool, candidate, replaced, problem));
    aim_at_seat(run, root_find(&upkeep->pool->members->root, candidate->label.disk_id));
    upkeep->suspended_members &= ~run->goal.members;
    return 0;
}

static int carry_out(struct reconciliation *run, struct problem *problem)
{
    TRY(reconcile(run, problem));
    return reconcile_check_members(run, problem);
}

/* Ends a command that gives no report. */
static int end_command(struct reconciliation *run, int result, struct problem *problem)
{
    damage_free(&run->findings.damage);
    return job_end(run->upkeep, result, problem);
}

/* ---- add ---- */

static bool can_be_added_again(const struct root *root, unsigned slot)
{
    struct root trial = *root;
    return slot != NO_SLOT && intent_add(&trial, slot) == 0;
}

static int add(struct reconciliation *run, struct candidate *candidate, struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    unsigned slot = newcomer_slot_of(pool, candidate);
    if (can_be_added_again(&pool->members->root, slot)) {
        TRY(record_staying(run, candidate, slot, problem));
    } else {
        TRY(newcomer_check_hides_no_member(pool, candidate, problem));
        TRY(newcomer_check(pool, candidate, problem));
        TRY(record_joining(run, candidate, NO_SLOT, problem));
    }
    return carry_out(run, problem);
}

int upkeep_add(struct upkeep *upkeep, const char *path, struct problem *problem)
{
    struct reconciliation run = {.upkeep = upkeep};
    struct candidate candidate;
    TRY(job_begin(upkeep, "add", problem));
    int result = newcomer_open(upkeep->pool, path, &candidate, problem);
    if (result == 0)
        result = add(&run, &candidate, problem);
    newcomer_release_disk(upkeep->pool, candidate.member.disk);
    return end_command(&run, result, problem);
}

/* ---- remove ---- */

static int check_data_fits(struct pool *pool, const struct pool_shape *shape, uint64_t without,
                           const char *what, struct problem *problem)
{
    space_measure(pool->store);
    uint64_t room_bytes = space_if_rewritten(pool->store, shape, without);
    uint64_t live_bytes = pool->counters[LIVE_BYTES];
    if (live_bytes <= room_bytes)
        return 0;
    return problem_set(problem, -ENOSPC,
                       "%s the pool has room for %" PRIu64 " MiB, but it holds %" PRIu64
                       " MiB; delete files or add a disk first",
                       what, (uint64_t)(room_bytes / MIB), divide_up(live_bytes, MIB));
}

/* `after` is the root as the command would leave it. Fewer disks or more parity may need more
 * copies of the metadata on each disk, and those are written before any data moves. */
static int check_metadata_fits(struct pool *pool, const struct root *after, struct problem *problem)
{
    const struct members *members = pool->members;
    uint64_t more_copies = saturating_sub(root_copies(after), root_copies(&members->root));
    uint64_t needed_bytes = more_copies * meta_file_bytes(pool->meta);
    for_each_bit (slot, members_working(members) & ~root_leaving(after)) {
        if (disk_health(members->slots[slot].disk).space.free_bytes >= needed_bytes)
            continue;
        return problem_set(problem, -ENOSPC,
                           "%s has no room for %" PRIu64 " MiB more of metadata%s",
                           members->slots[slot].path, divide_up(needed_bytes, MIB),
                           host_advice(pool->host, TROUBLE_NEARLY_FULL));
    }
    return 0;
}

static int check_draining(struct pool *pool, unsigned slot, const char *name,
                          struct problem *problem)
{
    const struct root *root = &pool->members->root;
    /* A disk that takes no data is not counted on, so the pool is none the worse without it. */
    bool holds_data = meta_disk_counters(pool->meta, slot)[USED_BYTES] > 0;
    if (root->members[slot].joining && !holds_data)
        return 0;

    uint64_t staying = members_working(pool->members) & intent_members(root, ROLE_ACTIVE);
    unsigned staying_count = count_bits(staying & ~bit(slot));
    if (staying_count <= root->shape.parity)
        return problem_set(problem, -EINVAL,
                           "without %s only %u working disks are left, and parity %u needs %u%s",
                           name, staying_count, root->shape.parity, root->shape.parity + 1,
                           host_advice(pool->host, TROUBLE_TOO_FEW_DISKS));
    char what[PATH_MAX + sizeof "without "];
    snprintf(what, sizeof what, "without %s", name);
    TRY(check_data_fits(pool, &root->shape, bit(slot), what, problem));
    struct root after = *root;
    TRY(intent_remove(&after, slot));
    return check_metadata_fits(pool, &after, problem);
}

static int check_removal(struct pool *pool, unsigned slot, struct problem *problem)
{
    const struct members *members = pool->members;
    char buffer[MEMBER_NAME_BYTES];
    const char *name = members_name(members, slot, buffer);
    if (!has_bit(intent_shared_seats(&members->root), slot))
        return check_draining(pool, slot, name, problem);
    struct root trial = members->root;
    if (intent_remove(&trial, slot) == 0)
        return 0;
    return problem_set(problem, -EBUSY, "%s is part of a replacement that has not finished%s", name,
                       host_advice(pool->host, TROUBLE_REPLACEMENT_UNFINISHED));
}

/* To remove the new disk of a replacement asks for the pool as it was before, even if the old disk
 * was dead then. */
static uint64_t absent_heir_of(const struct members *members, unsigned slot)
{
    const struct root *root = &members->root;
    unsigned heir = intent_heir(root, slot);
    bool has_the_vote = (intent_seat(root, slot) & root_voters(root) & ~bit(heir)) == 0;
    if (heir == slot || !has_the_vote || has_bit(members->writing, heir))
        return 0;
    return bit(heir);
}

static int remove_member(struct reconciliation *run, unsigned slot, struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    struct members *members = pool->members;
    members->unwanted = bit(slot);
    TRY(check_removal(pool, slot, problem));
    TRY(take_back_all(run->upkeep, majority_for(&members->root, slot), problem));
    TRY(record_intent(run, intent_remove, slot));
    run->goal.consent.absent_heirs = absent_heir_of(members, slot);
    return carry_out(run, problem);
}

int upkeep_remove(struct upkeep *upkeep, const char *disk, struct problem *problem)
{
    struct reconciliation run = {.upkeep = upkeep, .goal.consent.to_narrowing = true};
    unsigned slot;
    TRY(job_begin(upkeep, "remove", problem));
    int result = find_member(upkeep->pool, disk, &slot, problem);
    if (result == 0 && slot == NO_SLOT)
        host_report(upkeep->pool->host, EVENT_WARNING, NULL, "%s has already left the pool", disk);
    else if (result == 0)
        result = remove_member(&run, slot, problem);
    return end_command(&run, result, problem);
}

/* ---- replace ---- */

static int check_successor(struct pool *pool, unsigned old_slot, const struct candidate *candidate,
                           struct problem *problem)
{
    TRY(newcomer_check_hides_no_member(pool, candidate, problem));
    TRY(newcomer_check(pool, candidate, problem));
    uint64_t needed_bytes = 0;
    for_each_bit (slot, intent_seat(&pool->members->root, old_slot))
        needed_bytes += meta_disk_counters(pool->meta, slot)[USED_BYTES];
    if (space_for_shards(pool->store, candidate->member.disk) >= needed_bytes)
        return 0;
    return problem_set(problem, -ENOSPC,
                       "%s is too small for the %" PRIu64 " MiB on the old disk%s",
                       disk_info(candidate->member.disk)->path, divide_up(needed_bytes, MIB),
                       host_advice(pool->host, TROUBLE_SUCCESSOR_TOO_SMALL));
}

static int replace_member(struct reconciliation *run, unsigned old_slot,
                          struct candidate *candidate, struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    unsigned slot = newcomer_slot_of(pool, candidate);
    uint64_t seat_mates = intent_seat(&pool->members->root, old_slot) & ~bit(old_slot);
    pool->members->unwanted = bit(old_slot);
    run->goal.consent.to_loss = bit(old_slot);
    if (slot != NO_SLOT && has_bit(seat_mates, slot)) {
        TRY(record_staying(run, candidate, slot, problem));
    } else {
        TRY(check_successor(pool, old_slot, candidate, problem));
        TRY(record_joining(run, candidate, old_slot, problem));
    }
    return carry_out(run, problem);
}

static int replace(struct reconciliation *run, const char *disk, struct candidate *candidate,
                   struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    unsigned old_slot;
    TRY(take_back_let_go_of_emptied(pool));
    TRY(find_member(pool, disk, &old_slot, problem));
    if (old_slot != NO_SLOT)
        return replace_member(run, old_slot, candidate, problem);
    if (newcomer_slot_of(pool, candidate) == NO_SLOT)
        return problem_set(problem, -ENOENT, "%.1000s is no longer a disk of this pool%s", disk,
                           host_advice(pool->host, TROUBLE_NO_SUCH_DISK));
    host_report(pool->host, EVENT_WARNING, NULL, "%s has already been replaced", disk);
    return 0;
}

int upkeep_replace(struct upkeep *upkeep, const char *disk, const char *path,
                   struct scrub_report *report, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct reconciliation run = {.upkeep = upkeep};
    struct candidate candidate;
    *report = (struct scrub_report){0};
    TRY(job_begin(upkeep, "replace", problem));
    int result = newcomer_open(pool, path, &candidate, problem);
    if (result == 0)
        result = replace(&run, disk, &candidate, problem);
    newcomer_release_disk(pool, candidate.member.disk);

    report->rebuilt_disks = run.replaced_disks;
    int report_result = findings_conclude(pool, &run.findings, &(struct scrub_options){0}, report);
    return job_end(upkeep, result ? result : report_result, problem);
}

/* ---- reshape ---- */

static int check_reshape(struct pool *pool, const struct pool_shape *shape, struct problem *problem)
{
    const struct root *root = &pool->members->root;
    uint64_t all = root_members(root);
    if ((members_working(pool->members) & intent_members(root, ROLE_ACTIVE)) != all)
        return problem_set(problem, -EBUSY, "a disk is missing, failing, joining or leaving%s",
                           host_advice(pool->host, TROUBLE_PUT_RIGHT_FIRST));

    /* What the pool has now is a ceiling that adapts to the disks, and is no request to refuse. */
    struct pool_shape asked = *shape;
    if (shape->rows == root->shape.rows)
        asked.rows = 0;
    if (shape->width == root->shape.width && shape->width > count_bits(all))
        asked.width = 0;
    TRY(check_shape(&asked, count_bits(all), problem));
    TRY(check_data_fits(pool, shape, 0, "in that shape", problem));
    struct root after = *root;
    after.shape = *shape;
    return check_metadata_fits(pool, &after, problem);
}

static int reshape(struct reconciliation *run, const struct pool_shape *shape,
                   struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    struct members *members = pool->members;
    TRY(check_reshape(pool, shape, problem));
    TRY(take_back_all(run->upkeep, MAJORITY_NEEDED, problem));

    ticket_lock_acquire(&pool->locks.commit);
    members->root.shape = *shape;
    store_close_streams(pool->store);
    int result = reconcile_record_goal(run);
    ticket_lock_release(&pool->locks.commit);
    TRY(result);

    TRY(reconcile(run, problem));
    /* A disk that is not proved has failed on the way, and the reshape waits for it. */
    if (members->proved != root_members(&members->root))
        return problem_set(problem, -EIO,
                           "a disk has failed, or could not take the pool's metadata%s",
                           host_advice(pool->host, TROUBLE_PUT_RIGHT_FIRST));
    return 0;
}

int upkeep_reshape(struct upkeep *upkeep, const struct pool_shape *shape, struct problem *problem)
{
    struct reconciliation run = {.upkeep = upkeep, .goal.jobs = WANTED_RESHAPE};
    TRY(job_begin(upkeep, "reshape", problem));
    int result = reshape(&run, shape, problem);
    return end_command(&run, result, problem);
}

/* ---- compact ---- */

static int compact(struct reconciliation *run, struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    TRY(job_begin_writing(run->upkeep, problem));
    if (count_bits(space_totals(pool->store).usable) <= pool->members->root.shape.parity)
        return problem_set(problem, -EROFS,
                           "too few disks are working to rewrite data with its full parity%s",
                           host_advice(pool->host, TROUBLE_REPAIR_FIRST));
    ticket_lock_acquire(&pool->locks.commit);
    int result = reconcile_record_goal(run);
    ticket_lock_release(&pool->locks.commit);
    TRY(result);
    return reconcile(run, problem);
}

int upkeep_compact(struct upkeep *upkeep, uint64_t *reclaimed_bytes, struct problem *problem)
{
    struct reconciliation run = {.upkeep = upkeep,
                                 .goal = {.jobs = WANTED_COMPACT, .consent.to_narrowing = true}};
    *reclaimed_bytes = 0;
    TRY(job_begin(upkeep, "compact", problem));
    uint64_t dead_before = cleaner_dead_bytes(upkeep->pool);
    int result = compact(&run, problem);
    *reclaimed_bytes = saturating_sub(dead_before, cleaner_dead_bytes(upkeep->pool));
    return end_command(&run, result, problem);
}
