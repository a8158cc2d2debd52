/* intent.c: the table of intent.h, as changes to the members that a root lists. */
#include "fs/members/intent.h"

#include <errno.h>

#include "fs/base/assertion.h"
#include "fs/base/bits.h"

enum role intent_role(const struct root *root, unsigned slot)
{
    const struct root_member *member = &root->members[slot];
    if (member->id == 0)
        return ROLE_NONE;
    if (member->successor != NO_SLOT)
        return ROLE_REPLACED;
    if (member->leaving)
        return ROLE_DRAINING;
    return member->joining ? ROLE_JOINING : ROLE_ACTIVE;
}

uint64_t intent_members(const struct root *root, enum role role)
{
    uint64_t set = 0;
    for_each_bit (slot, root_members(root))
        if (intent_role(root, slot) == role)
            set |= bit(slot);
    return set;
}

unsigned intent_heir(const struct root *root, unsigned slot)
{
    return intent_role(root, slot) == ROLE_REPLACED ? root->members[slot].successor : slot;
}

uint64_t intent_seat(const struct root *root, unsigned slot)
{
    unsigned heir = intent_heir(root, slot);
    uint64_t seat = 0;
    for_each_bit (other, root_members(root))
        if (intent_heir(root, other) == heir)
            seat |= bit(other);
    return seat;
}

uint64_t intent_shared_seats(const struct root *root)
{
    uint64_t shared = 0;
    for_each_bit (slot, intent_members(root, ROLE_REPLACED))
        shared |= bit(slot) | bit(root->members[slot].successor);
    return shared;
}

uint64_t intent_data_takers(const struct root *root)
{
    uint64_t heirs_of_voters = 0;
    for_each_bit (slot, root_voters(root))
        heirs_of_voters |= bit(intent_heir(root, slot));
    return heirs_of_voters & ~root_leaving(root);
}

/* ---- Commands ---- */

void intent_set_pursued(struct root *root, uint64_t set, bool pursued)
{
    for_each_bit (slot, set & root_members(root))
        root->members[slot].pursued = pursued;
}

static void make_heir(struct root *root, uint64_t seat, unsigned heir)
{
    for_each_bit (slot, seat) {
        struct root_member *member = &root->members[slot];
        member->leaving = slot != heir;
        member->successor = (uint8_t)(slot == heir ? NO_SLOT : heir);
    }
    bool has_work = seat != bit(heir) || root->members[heir].joining;
    intent_set_pursued(root, seat, has_work);
}

void intent_join(struct root *root, unsigned slot, uint64_t id, unsigned replaced)
{
    ASSERT(intent_role(root, slot) == ROLE_NONE && id != 0);
    uint64_t seat = bit(slot);
    if (replaced != NO_SLOT)
        seat |= intent_seat(root, replaced);
    root->members[slot] = (struct root_member){.id = id, .successor = NO_SLOT, .joining = true};
    make_heir(root, seat, slot);
}

int intent_add(struct root *root, unsigned slot)
{
    uint64_t seat = intent_seat(root, slot);
    if (seat == bit(slot) && intent_role(root, slot) == ROLE_ACTIVE)
        return -EEXIST;
    make_heir(root, seat, slot);
    return 0;
}

/* The seat goes back to the member that has its vote. If none has, any other will do. */
static int remove_from_shared_seat(struct root *root, uint64_t seat, unsigned slot)
{
    if (has_bit(root_voters(root), slot))
        return -EBUSY;
    unsigned heir = intent_heir(root, slot);
    if (heir == slot) {
        uint64_t voters = seat & root_voters(root);
        heir = lowest_bit(voters != 0 ? voters : seat & ~bit(slot));
    }
    make_heir(root, seat, heir);
    return 0;
}

int intent_remove(struct root *root, unsigned slot)
{
    uint64_t seat = intent_seat(root, slot);
    if (seat != bit(slot))
        return remove_from_shared_seat(root, seat, slot);
    if (count_bits(intent_data_takers(root) & ~bit(slot)) <= root->shape.parity)
        return -EINVAL;
    root->members[slot].leaving = true;
    root->members[slot].pursued = true;
    return 0;
}

/* ---- Releases ---- */

uint64_t intent_vote_changes(const struct root *root, enum release release, unsigned slot)
{
    if (release == RELEASE_ADMIT)
        return bit(slot);
    uint64_t voters = root_voters(root);
    if (!has_bit(voters, slot))
        return 0;
    uint64_t heir_without_vote = bit(intent_heir(root, slot)) & ~voters;
    return bit(slot) | heir_without_vote;
}

void intent_propose(struct root *root, uint64_t vote_changes)
{
    for_each_bit (slot, root_members(root))
        root->members[slot].vote_changes = has_bit(vote_changes, slot);
}

void intent_release(struct root *root, enum release release, unsigned slot)
{
    uint64_t voters = root_proposed_voters(root);
    ASSERT(voters == (root_voters(root) ^ intent_vote_changes(root, release, slot)));
    unsigned heir = intent_heir(root, slot);
    intent_propose(root, 0);
    for_each_bit (member, root_members(root))
        root->members[member].joining = !has_bit(voters, member);

    if (release == RELEASE_RETIRE) {
        ASSERT(root->members[slot].leaving);
        root->members[slot] = (struct root_member){0};
    }
    if (intent_role(root, heir) == ROLE_ACTIVE && intent_seat(root, heir) == bit(heir))
        root->members[heir].pursued = false;
}
