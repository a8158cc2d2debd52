/* quorum.c: decides whether enough members work for the pool to commit. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/members/late.h"
#include "fs/members/members_private.h"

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
    unsigned disks_holding[MAX_COPIES + 1] = {0}, total = 0, margin = 0;
    for_each_bit (slot, working) {
        disks_holding[members->root.members[slot].complete_copies]++;
        total += members->root.members[slot].complete_copies;
    }
    for (unsigned copies = MAX_COPIES; copies > 0; copies--) {
        for (unsigned i = 0; i < disks_holding[copies]; i++, margin++) {
            total -= copies;
            if (total < MAX_COPIES)
                return margin;
        }
    }
    return margin;
}

uint64_t holding_roots(const struct members *members, uint64_t set)
{
    uint64_t holding = 0;
    for_each_bit (slot, set)
        for (unsigned copy = 0; copy < MAX_COPIES; copy++)
            holding |= members->slots[slot].copies[copy].valid_places ? bit(slot) : 0;
    return holding;
}

/* A disk that has lost its roots cannot tell whether it went on with the ones that are absent. */
static uint64_t witnesses(const struct members *members, uint64_t working)
{
    return working == root_members(&members->root) ? working : holding_roots(members, working);
}

int members_check_quorum(const struct members *members, uint64_t working, enum quorum quorum,
                         struct problem *problem)
{
    bool opening = quorum == QUORUM_TO_OPEN;
    uint64_t all = root_members(&members->root);
    unsigned have = count_bits(working), total = count_bits(all);
    bool too_many_lost = members_short_by(members, working) > members->root.shape.parity;
    unsigned votes = opening ? count_bits(witnesses(members, working)) : have;
    bool enough = opening ? 2 * votes > total : 2 * votes >= total;
    if (!too_many_lost && (enough || members->needs_no_majority))
        return 0;

    char names[300] = "", id[20];
    for_each_bit (slot, all & ~working)
        problem_list_item(names, sizeof names, members_name(members, slot, id));
    if (too_many_lost)
        return problem_set(problem, -EROFS,
                           "only %u of %u disks are working, and parity covers the loss of %u; "
                           "bring back %s",
                           have, total, members->root.shape.parity, names);
    return problem_set(problem, -EROFS,
                       "only %u of %u disks are working%s, which is no majority, so the others may "
                       "hold newer data; bring back %s, or if they are gone for good mount with "
                       "-o degraded",
                       votes, total, votes < have ? " and still have their roots" : "", names);
}

uint64_t without_failed(const struct members *members, uint64_t set)
{
    for_each_bit (slot, set)
        if (disk_health(members->slots[slot].disk).write_error)
            set &= ~bit(slot);
    return set;
}

int members_drop(struct members *members, uint64_t failed, struct problem *problem)
{
    uint64_t staying = without_failed(members, members->writing);
    for_each_bit (slot, staying & failed) {
        const char *path = members->slots[slot].path;
        host_report(members->context.host, EVENT_DISK_FAILING, path,
                    "%s %s; the pool is degraded until `sdfs-scrub repair` brings it up to date",
                    path,
                    members->slots[slot].out_of_room ? "is full, and has no room for metadata"
                                                     : "could not take a commit");
    }
    members->writing = staying & ~failed;
    members->resyncing &= members->writing;
    for_each_bit (slot, root_members(&members->root) & ~members->writing)
        members->root.members[slot].complete_copies = 0;
    return members_check_quorum(members, members->writing, QUORUM_TO_CONTINUE, problem);
}
