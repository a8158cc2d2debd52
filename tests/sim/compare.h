/* compare.h: holds a pool against the model. */
#pragma once
#include "tests/sim/model.h"

enum strictness {
    MUST_READ,    /* within the first promise */
    MAY_GIVE_EIO, /* past it */
};

/* Returns NULL if all but the files' contents match, or else the first difference, which lasts
 * until the next call. */
const char *compare_metadata(struct pool *pool, struct model *model, enum strictness strictness);

/* Wrong bytes fail the run. Returns 0, or the read's error. */
int compare_range(struct pool *pool, const struct model_file *file, uint64_t offset,
                  uint64_t length);

/* Wrong bytes fail the run. Returns how many files gave EIO. */
unsigned compare_contents(struct pool *pool, const struct model *model, enum strictness strictness);
