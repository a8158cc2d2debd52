/* quorum.c: counts the votes, and drops the members that fail. */
#include "fs/members/quorum.h"

#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/members/members_private.h"
#include "fs/members/roster.h"

enum {
    NAME_LIST_BYTES = 300
};

/* ---- The rule ---- */

/* A disk that has lost its roots cannot tell whether the absent disks hold newer commits. So at an
 * opening it has a vote only if no voter is absent. One whose roots cannot be read may hold newer
 * commits itself, and is as good as absent. */
static uint64_t votes_cast(uint64_t voters, struct ballot ballot, enum quorum quorum)
{
    uint64_t votes = voters & ballot.working;
    if (quorum == QUORUM_TO_OPEN && (votes & ~ballot.unheard) != voters)
        return votes & ballot.with_roots;
    return votes;
}

static bool has_majority(uint64_t voters, struct ballot ballot, enum quorum quorum)
{
    uint64_t votes = votes_cast(voters, ballot, quorum);
    uint64_t silent = voters & ~votes & ~ballot.excused;
    if (quorum == QUORUM_TO_OPEN && silent != 0)
        return count_bits(votes) > count_bits(silent);
    return count_bits(votes) >= count_bits(silent);
}

static bool parity_covers(const struct root *root, uint64_t voters, uint64_t working)
{
    return count_bits(voters & ~working) <= root->shape.parity;
}

enum quorum_verdict quorum_judge(const struct root *root, struct ballot ballot, enum quorum quorum)
{
    uint64_t voters = root_voters(root);
    uint64_t proposed = root_proposed_voters(root);
    if (!parity_covers(root, voters, ballot.working))
        return QUORUM_EXCEEDS_PARITY;
    if (!has_majority(voters, ballot, quorum) || !has_majority(proposed, ballot, quorum))
        return QUORUM_LACKS_MAJORITY;
    return QUORUM_IS_MET;
}

/* ---- An open pool's members ---- */

uint64_t members_holding_roots(const struct members *members, uint64_t set)
{
    uint64_t holding = 0;
    for_each_bit (slot, set)
        for (unsigned copy = 0; copy < MAX_COPIES; copy++)
            if (members->slots[slot].copies[copy].valid_places != 0)
                holding |= bit(slot);
    return holding;
}

/* Returns the members that have shown no root, but may hold one that could not be read. */
static uint64_t members_unheard(const struct members *members)
{
    uint64_t with_failed_reads = 0;
    for_each_bit (slot, members_present(members))
        if (member_roots_failed_to_read(&members->slots[slot]))
            with_failed_reads |= bit(slot);
    return with_failed_reads & ~members_holding_roots(members, with_failed_reads);
}

/* Every roots file gets every root, so one with both its places good shows the newest. That
 * holds only for the `copies` files that the pool keeps up. */
static bool may_hide_a_root(const struct member *member, unsigned copies)
{
    for (unsigned copy = 0; copy < copies; copy++)
        if (member->copies[copy].valid_places == BOTH_PLACES)
            return false;
    return member_roots_failed_to_read(member);
}

uint64_t members_withheld(const struct members *members)
{
    if (members->repair_is_forced)
        return 0;
    uint64_t withheld = 0;
    unsigned copies = root_copies(&members->root);
    for_each_bit (slot, members_present(members) & ~members->writing)
        if (members->root.members[slot].bypassed && may_hide_a_root(&members->slots[slot], copies))
            withheld |= bit(slot);
    return withheld;
}

void members_note_bypassed(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    const struct root *root = &members->root;
    uint64_t working = members_working(members);
    struct ballot ballot = {.working = working,
                            .with_roots = members_holding_roots(members, working),
                            .unheard = members_unheard(members)};
    if (quorum_judge(root, ballot, QUORUM_TO_OPEN) != QUORUM_LACKS_MAJORITY)
        return;
    /* Without a disk that parity cannot spare, the pool could never be repaired. */
    if (parity_covers(root, root_voters(root), working & ~ballot.unheard))
        working &= ~ballot.unheard;
    roster_set_bypassed(members, root_members(root) & ~working, true);
}

uint64_t members_excused(const struct members *members)
{
    return members->excuses_any ? UINT64_MAX : members->excused;
}

void members_excuse_absent(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    uint64_t working = members_working(members);
    members->excused = root_members(&members->root) & ~members_holding_roots(members, working);
}

void members_end_needless_excuses(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    struct ballot ballot = {.working = members->writing};
    members->excused &= ~members->writing;
    if (members->writing == 0 ||
        quorum_judge(&members->root, ballot, QUORUM_TO_CONTINUE) == QUORUM_IS_MET)
        members->excused = 0;
}

static void list_names(const struct members *members, uint64_t set, char names[NAME_LIST_BYTES])
{
    names[0] = '\0';
    for_each_bit (slot, set) {
        char buffer[MEMBER_NAME_BYTES];
        const char *name = members_name(members, slot, buffer);
        problem_list_item(names, NAME_LIST_BYTES, name);
    }
}

static int explain(const struct members *members, struct ballot ballot, enum quorum quorum,
                   enum quorum_verdict verdict, struct problem *problem)
{
    const struct root *root = &members->root;
    uint64_t voters = root_voters(root);
    if (verdict == QUORUM_LACKS_MAJORITY && has_majority(voters, ballot, quorum))
        voters = root_proposed_voters(root);
    unsigned working_count = count_bits(voters & ballot.working);
    char names[NAME_LIST_BYTES];
    uint64_t silent = ~ballot.working | ballot.unheard;
    list_names(members, voters & silent, names);

    if (verdict == QUORUM_EXCEEDS_PARITY)
        return problem_set(problem, -EROFS,
                           "only %u of %u disks are working, and parity covers the loss of %u; "
                           "bring back %s",
                           working_count, count_bits(voters), root->shape.parity, names);
    unsigned votes = count_bits(votes_cast(voters, ballot, quorum));
    const char *with_roots = votes < working_count ? " and still have their roots" : "";
    return problem_set(problem, -EROFS,
                       "only %u of %u disks are working%s, which is no majority, so the others may "
                       "hold newer data; bring back %s%s",
                       votes, count_bits(voters), with_roots, names,
                       host_advice(members->context.host, TROUBLE_NO_MAJORITY));
}

int members_check_quorum(const struct members *members, uint64_t working, enum quorum quorum,
                         struct problem *problem)
{
    ASSERT(mutex_is_held(members->lock));
    struct ballot ballot = {.working = working, .excused = members_excused(members)};
    if (quorum == QUORUM_TO_OPEN) {
        ballot.with_roots = members_holding_roots(members, working);
        ballot.unheard = members_unheard(members);
    }
    enum quorum_verdict verdict = quorum_judge(&members->root, ballot, quorum);
    if (verdict == QUORUM_IS_MET)
        return 0;
    return explain(members, ballot, quorum, verdict, problem);
}

uint64_t members_working(const struct members *members)
{
    return members_without_failed(members, members_present(members)) & ~members_withheld(members);
}

uint64_t members_without_failed(const struct members *members, uint64_t set)
{
    uint64_t healthy = 0;
    for_each_bit (slot, set) {
        struct disk *disk = members->slots[slot].disk;
        ASSERT(disk != NULL);
        if (disk_health(disk).write_error == 0)
            healthy |= bit(slot);
    }
    return healthy;
}

static void report_dropped(const struct members *members, unsigned slot)
{
    const struct member *member = &members->slots[slot];
    const char *cause =
        member->out_of_room ? "is full, and has no room for metadata" : "could not take a commit";
    host_report(members->context.host, EVENT_DISK_FAILING, member->path,
                "%s %s; the pool is degraded%s", member->path, cause,
                host_advice(members->context.host, TROUBLE_DISK_STALE));
}

int members_drop(struct members *members, uint64_t failed, struct problem *problem)
{
    ASSERT(members_both_locks_are_held(members));
    /* A disk with a write error has reported that itself. */
    uint64_t healthy = members_without_failed(members, members->writing);
    for_each_bit (slot, healthy & failed)
        report_dropped(members, slot);

    /* The others are about to miss a commit. */
    for_each_bit (slot, root_members(&members->root) & ~(healthy & ~failed))
        roster_leave_out(members, slot);
    return members_check_quorum(members, members->writing, QUORUM_TO_CONTINUE, problem);
}
