/* roster.h: the changes that are made to the members of an open pool. Each needs both locks, does
 * no I/O, and becomes durable with the next root. The only error is -ENOMEM. */
#pragma once
#include "fs/members/candidate.h"

/* Adds a path to those at which missing members are looked for. */
int roster_list_path(struct members *members, const char *path);

/* ---- Disks that come and go ---- */

/* Makes a missing member present and stale. candidate_check_returning must have accepted it. */
int roster_take_back(struct members *members, unsigned slot, const struct candidate *candidate);
/* Stops writing to a member, which makes it stale, and suspect too if its files have vanished. It
 * does not ask whether a quorum is left. */
void roster_leave_out(struct members *members, unsigned slot);
/* Records what member_read_roots has found on a member that had failed. `generation` is that of its
 * newest root, or 0 if it has none. */
void roster_note_roots(struct members *members, unsigned slot, const struct member *as_read,
                       uint64_t generation);
/* Makes a newly labelled disk a member that is writing, as intent_join describes. */
int roster_join(struct members *members, unsigned slot, const struct candidate *candidate,
                unsigned replaced);

/* These two hand over the member's disk, which the caller releases without the pool lock. The first
 * makes the member missing. The second frees its slot, and gives NULL if it was missing. */
struct disk *roster_detach(struct members *members, unsigned slot);
struct disk *roster_retire(struct members *members, unsigned slot);

/* ---- What is believed of them (root.h defines both marks) ---- */

void roster_set_suspect(struct members *members, uint64_t set, bool suspect);
void roster_set_damaged(struct members *members, uint64_t set, bool damaged);
void roster_set_bypassed(struct members *members, uint64_t set, bool bypassed);

/* A repair of the metadata begins by taking every writing member to be proved, and strikes off each
 * that it leaves with a bad page. At its end, those that remain become current. */
void roster_begin_proof(struct members *members);
void roster_fail_proof(struct members *members, uint64_t set);
void roster_end_proof(struct members *members);
