/* intent.h: what the user wants of each member, and the only table by which that changes.
 *
 * A command records its intent here and nowhere else. fs/upkeep/next_step.h works out what must be
 * done about it, and gate.h says when a member may be admitted or retired.
 *
 *   role              event                        next
 *   none              join                         joining
 *   joining           admit                        active
 *   joining, active   remove                       draining
 *   draining          add                          what it was
 *   any               N joins to replace it        replaced by N
 *   replaced by N     add, or remove of N          N is replaced by it
 *   draining          retire                       none
 *   replaced by N     retire                       none, and N gets its vote
 *
 * A disk and the disks that it is replacing form a seat. The one that stays is the seat's heir, and
 * is the successor of each of the others. No segment has two columns in one seat. Calling a
 * replacement off only changes the heir, so the same steps that moved the data move it back.
 *
 * These functions do no I/O and take no lock. */
#pragma once
#include "fs/members/root.h"

enum role {
    ROLE_NONE,
    ROLE_JOINING, /* it stays, but has no vote yet */
    ROLE_ACTIVE,
    ROLE_DRAINING, /* its data is to be rewritten on the other disks */
    ROLE_REPLACED  /* its columns are to move to its successor */
};

enum role intent_role(const struct root *root, unsigned slot);
/* Returns the members with that role. */
uint64_t intent_members(const struct root *root, enum role role);
/* Returns the successor of a member that is replaced, and otherwise the member itself. */
unsigned intent_heir(const struct root *root, unsigned slot);
/* Returns the members of the seat that a member belongs to. Usually it is alone there. */
uint64_t intent_seat(const struct root *root, unsigned slot);
/* Returns the members that are not alone in their seats. */
uint64_t intent_shared_seats(const struct root *root);
/* Returns the members that may be given new data: those that stay, and whose seat has a vote. */
uint64_t intent_data_takers(const struct root *root);

/* ---- Commands. Each marks the seat as pursued, and changes nothing if it fails. ---- */

/* Puts a new disk in a free slot. Unless `replaced` is NO_SLOT, it becomes the heir of that
 * member's seat. */
void intent_join(struct root *root, unsigned slot, uint64_t id, unsigned replaced);
/* Has a member stay. Returns -EEXIST if it is active, and has a seat to itself. */
int intent_add(struct root *root, unsigned slot);
/* Has a member go. Returns -EINVAL if too few disks would be left for the parity. Returns -EBUSY if
 * it has a vote and shares its seat, as the replacement must first be finished or called off. */
int intent_remove(struct root *root, unsigned slot);
/* Says whether the intent for some members is carried out without a command. */
void intent_set_pursued(struct root *root, uint64_t set, bool pursued);

/* ---- Releases, which only the gate may allow ----
 *
 * A release that changes the voters takes two roots. The first only proposes the change, and needs
 * a quorum of both the old voters and the new (quorum.h). The second makes it. */

enum release {
    RELEASE_ADMIT, /* gives a vote to a joining member that has a seat to itself */
    RELEASE_RETIRE /* frees the slot of a member that is draining or replaced */
};

/* Returns the members that would gain or lose a vote. */
uint64_t intent_vote_changes(const struct root *root, enum release release, unsigned slot);
/* Proposes that set of changes, in place of any earlier one. An empty set withdraws a proposal. */
void intent_propose(struct root *root, uint64_t vote_changes);
/* Makes the release. Its changes of vote must have been proposed in a root that is durable. */
void intent_release(struct root *root, enum release release, unsigned slot);
