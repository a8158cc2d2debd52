/* survey.h: the labels and roots of all the listed directories, for assemble.c to decide on. A
 * function that fails describes its error in `problem`. None takes the pool lock. */
#pragma once
#include "fs/members/candidate_private.h"

struct listed_disk {
    const char *given_path; /* as the user wrote it */
    struct candidate candidate;
    bool examined;     /* it has been locked, and its roots have been read */
    struct root *root; /* its newest, or NULL */
};

struct survey {
    struct members *members; /* the survey sets only `root.pool_id` there */
    size_t count;
    struct listed_disk disks[MAX_PATHS];
};

/* Opens the directories and reads their labels, waiting until the timeout. Refuses directories that
 * are the same or nested. It borrows `members` and `paths` for the life of the survey. */
int survey_new(struct members *members, const char *const *paths, size_t path_count,
               struct survey **out, struct problem *problem);
/* Releases the disks. */
void survey_free(struct survey *survey);

/* Checks that the labels are those of distinct disks of one pool, and sets the pool's id. Returns
 * -ENOENT if there is no label. */
int survey_identify_pool(struct survey *survey, struct problem *problem);
/* Gives the disks that were late more time to show their labels. */
int survey_ask_late_disks_again(struct survey *survey, struct problem *problem);
/* Does both of those, and locks each labelled disk and reads its roots. If it succeeds, at least
 * one disk has a root. */
int survey_read_roots(struct survey *survey, enum directory_lock lock, struct problem *problem);

/* Returns NULL if no disk has a root. */
const struct root *survey_newest_root(const struct survey *survey);
/* Tells whether a disk may lack pages that `newest` names. */
bool survey_disk_is_behind(const struct listed_disk *listed, const struct root *newest);
