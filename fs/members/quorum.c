/* quorum.c: decides whether enough members work for the pool to commit.
 *
 * Opening takes more than half of the members, and going on takes at least half. So an opening
 * always shares a disk with the commits before it, and sees them. A user who waives the majority
 * gives that up, and assemble.c then refuses to join the halves. */
#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/members/members_private.h"

enum {
    NAME_LIST_BYTES = 300
};

unsigned members_short_by(const struct members *members, uint64_t working)
{
    /* No segment lies both on a disk and on the one replacing it, so they fail as one. */
    uint64_t lacking = 0;
    for_each_bit (slot, root_members(&members->root) & ~working) {
        unsigned successor = members->root.members[slot].successor;
        lacking |= bit(successor == NO_SLOT ? slot : successor);
    }
    return count_bits(lacking);
}

unsigned members_metadata_margin(const struct members *members, uint64_t working)
{
    unsigned disks_holding[MAX_COPIES + 1] = {0}; /* by the number of copies */
    unsigned copies_left = 0;
    for_each_bit (slot, working) {
        unsigned copies = members->root.members[slot].complete_copies;
        disks_holding[copies]++;
        copies_left += copies;
    }

    /* In the worst case the disks with the most copies are lost first. */
    unsigned margin = 0;
    for (unsigned copies = MAX_COPIES; copies > 0; copies--) {
        for (unsigned i = 0; i < disks_holding[copies]; i++) {
            copies_left -= copies;
            if (copies_left < MAX_COPIES)
                return margin;
            margin++;
        }
    }
    return margin;
}

uint64_t members_holding_roots(const struct members *members, uint64_t set)
{
    uint64_t holding = 0;
    for_each_bit (slot, set)
        for (unsigned copy = 0; copy < MAX_COPIES; copy++)
            if (members->slots[slot].copies[copy].valid_places != 0)
                holding |= bit(slot);
    return holding;
}

static unsigned count_votes(const struct members *members, uint64_t working, enum quorum quorum)
{
    /* A disk that has lost its roots cannot tell whether the absent disks hold newer commits. So at
     * an opening it has a vote only if no member is absent. */
    if (quorum == QUORUM_TO_OPEN && working != root_members(&members->root))
        return count_bits(members_holding_roots(members, working));
    return count_bits(working);
}

static bool votes_are_enough(unsigned votes, unsigned member_count, enum quorum quorum)
{
    if (quorum == QUORUM_TO_OPEN)
        return 2 * votes > member_count;
    return 2 * votes >= member_count;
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

int members_check_quorum(const struct members *members, uint64_t working, enum quorum quorum,
                         struct problem *problem)
{
    ASSERT(mutex_is_held(members->lock));
    uint64_t all = root_members(&members->root);
    unsigned member_count = count_bits(all);
    unsigned working_count = count_bits(working);
    unsigned parity = members->root.shape.parity;
    char names[NAME_LIST_BYTES] = "";

    if (members_short_by(members, working) > parity) {
        list_names(members, all & ~working, names);
        return problem_set(problem, -EROFS,
                           "only %u of %u disks are working, and parity covers the loss of %u; "
                           "bring back %s",
                           working_count, member_count, parity, names);
    }

    unsigned votes = count_votes(members, working, quorum);
    if (members->needs_no_majority || votes_are_enough(votes, member_count, quorum))
        return 0;
    list_names(members, all & ~working, names);
    const char *with_roots = votes < working_count ? " and still have their roots" : "";
    return problem_set(problem, -EROFS,
                       "only %u of %u disks are working%s, which is no majority, so the others may "
                       "hold newer data; bring back %s%s",
                       votes, member_count, with_roots, names,
                       host_advice(members->context.host, TROUBLE_NO_MAJORITY));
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

    members->writing = healthy & ~failed;
    members->resyncing &= members->writing;
    /* The others are about to miss a commit. */
    for_each_bit (slot, root_members(&members->root) & ~members->writing)
        members->root.members[slot].complete_copies = 0;
    return members_check_quorum(members, members->writing, QUORUM_TO_CONTINUE, problem);
}
