/* survey.h: what the files behind assemble.h share. */
#pragma once
#include "fs/members/assemble.h"

struct survey {
    size_t count;
    struct candidate candidates[MAX_PATHS];
    struct root *roots[MAX_PATHS]; /* the newest on each, or NULL */
    bool examined[MAX_PATHS];      /* it has been locked, and its roots have been read */
};

const char *path_of(const struct candidate *candidate);
const char *why_unusable(const struct candidate *candidate);
int finish_opening(struct candidate *candidate, struct disk_request *opening, enum disk_wait wait);
struct disk_request *start_opening(struct candidate *candidate);
int lock_disk(struct disk *disk, bool exclusive, struct problem *problem);
int refuse_halves(const char *one, const char *other, struct problem *problem);
bool suspects_its_disk(const struct root *root, const struct candidate *candidate);
void survey_free(struct survey *survey);
int survey_paths(const struct members *members, const char *const *paths, size_t path_count,
                 struct survey **out, struct problem *problem);
int agree_on_pool(struct members *members, const struct survey *survey, struct problem *problem);
const struct root *newest_root(const struct survey *survey);
bool is_behind(const struct root *own, const struct root *newest);
int ask_late_disks_again(const struct members *members, struct survey *survey,
                         const char *const *paths, struct problem *problem);
int examine_all(struct members *members, struct survey *survey, const char *const *paths,
                bool exclusive, struct problem *problem);
