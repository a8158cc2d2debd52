/* assemble.h: turns directories into members, going by their labels and never by their paths. */
#pragma once
#include "fs/members/members.h"

/* Finds the pool in `paths` and its newest root. Writes nothing but absent lock files. Returns
 * -EBUSY if it is in use. A disk that is late has several timeouts, or until the limit if the
 * others cannot do without it. */
int assemble_pool(struct members *members, const char *const *paths, size_t path_count,
                  bool exclusive, struct problem *problem);
/* Only reads the labels, into `members->root.pool_id`. */
int assemble_identify(struct members *members, const char *const *paths, size_t path_count,
                      struct problem *problem);
/* Takes empty directories as the members of a new pool, and writes nothing. */
int assemble_blank(struct members *members, const char *const *paths, size_t path_count,
                   struct problem *problem);

/* A directory, opened and looked at. None of the calls on it takes a lock. */
struct candidate {
    struct member member; /* the caller releases its disk */
    int label_result;     /* of opening it, or else of label_read */
    bool opened;
    struct label label;
    struct version version; /* of its newest root, or zero; set by candidate_check_returning */
    uint32_t claim;
    bool suspect; /* by that root */
};

/* Fails only for want of memory. */
int candidate_open(const struct members *members, const char *path, enum disk_wait wait,
                   struct candidate *out);
/* Returns 0 if it may be made a new disk of this pool: it is empty, or holds only what an
 * interrupted attempt left. */
int candidate_check_blank(const struct members *members, const struct candidate *candidate,
                          struct problem *problem);
/* Locks a blank directory and gives it a label with a new id. */
int candidate_label(const struct members *members, struct candidate *candidate,
                    struct problem *problem);
/* Locks a member that has come back, and checks that it was not written apart from the pool. Gives
 * -ESTALE if it holds a newer commit than the pool shows. */
int candidate_check_returning(const struct members *members, struct candidate *candidate,
                              struct problem *problem);
/* Refuses a directory that lies inside, or around, another. */
int check_not_nested(const char *a, const char *b, struct problem *problem);
