/* candidate_private.h: the steps of candidate.c that assembling a whole pool needs too. */
#pragma once
#include "fs/members/candidate.h"

const char *candidate_path(const struct candidate *candidate);
/* Puts a `label_result` that is not 0 into words. */
const char *candidate_why_unusable(const struct candidate *candidate);

/* Opening has two halves, so that many disks can work at once. The second also reads the label, and
 * fails only with -ENOMEM. candidate_read_label does both, and may be repeated on a late disk. */
struct disk_request *candidate_start_opening(struct candidate *candidate);
int candidate_finish_opening(struct candidate *candidate, struct disk_request *opening,
                             enum disk_wait wait);
int candidate_read_label(struct candidate *candidate, enum disk_wait wait);

enum directory_lock {
    DIRECTORY_SHARED,
    DIRECTORY_EXCLUSIVE
};

/* Locks the directory against other processes. Returns -EBUSY if one has it, -ETIMEDOUT if the disk
 * is late, -ENOLCK or -ENOMEM. */
int candidate_lock(const struct candidate *candidate, enum directory_lock lock,
                   struct problem *problem);

/* Tells whether the candidate's own root calls it suspect. An opening that was interrupted may have
 * recorded that on this disk alone, under a generation that looks current. */
bool candidate_suspects_itself(const struct candidate *candidate, const struct root *own_root);
