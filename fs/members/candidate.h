/* candidate.h: a directory that has been opened, and may become a member.
 *
 * These functions wait for the disk and never touch the pool lock, so the caller drops it first if
 * other threads use the pool. Each describes its errors in `problem`, if it takes one. */
#pragma once
#include "fs/members/directory.h"
#include "fs/members/members.h"

struct candidate {
    struct member member; /* the caller releases its disk, whatever has failed */
    int label_result;     /* the error in opening the directory, or else what label_read gave */
    bool opened;
    struct label label; /* valid if `label_result` is 0 */

    /* candidate_read_returning sets these. The root is its newest, and all zeros if it has none. */
    struct root root;
    bool has_root;
};

/* Opens a directory and reads its label. How that went is in `out->label_result`: this fails only
 * where disk_new does, or for want of memory. */
int candidate_open(const struct members *members, const char *path, enum disk_wait wait,
                   struct candidate *out);
/* Returns 0 if the path of an open disk still leads to it, -ESTALE if it leads elsewhere, or the
 * error of opening it. This asks nothing of a drive that is asleep. */
int candidate_check_still_there(const struct members *members, const struct disk *earlier,
                                enum disk_wait wait);
/* Reads the label of an open disk again. That disk does not ask twice for a bad sector, which may
 * have taken too long the first time. */
int candidate_reopen(struct disk *earlier, enum disk_wait wait, struct candidate *out);
bool candidate_has_label_of_pool(const struct members *members, const struct candidate *candidate);
/* Returns 0 if it may be made a new disk of this pool: it is empty, or holds only what an
 * interrupted attempt left. Returns -EEXIST if it is a member or belongs to another pool, and
 * -ENOTEMPTY if it holds anything else. */
int candidate_check_blank(const struct members *members, const struct candidate *candidate,
                          struct problem *problem);
/* Locks a blank directory, erases any metadata in it, and gives it a label with a fresh id. Returns
 * -EBUSY, having written nothing, if another process has it locked. */
int candidate_label(const struct members *members, struct candidate *candidate,
                    struct problem *problem);
/* Locks a member that has come back, and reads its roots. */
int candidate_read_returning(const struct members *members, struct candidate *candidate,
                             enum disk_wait wait, struct problem *problem);
/* Judges what that has read, and does no I/O. Returns -ESTALE if the member holds a newer commit
 * than a read-only pool shows. The caller must still check its history (fs/pool/histories.h). Needs
 * the commit lock. */
int candidate_check_returning(const struct members *members, const struct candidate *candidate,
                              struct problem *problem);

bool is_same_directory(const struct disk *a, const struct disk *b);
/* Returns -EINVAL if one of two directories lies inside the other. */
int check_not_nested(const char *a, const char *b, struct problem *problem);

/* Describes two halves of a pool that were written apart, and returns -ENOTUNIQ. */
int refuse_split_pool(const struct members *members, const char *one_half, const char *other_half,
                      struct problem *problem);
