/* compare.h: compares a pool with the model of its files. */
#pragma once
#include "tests/sim/model.h"

enum strictness {
    MUST_READ,    /* The damage is within what the parity covers, so any error is a difference. */
    MAY_GIVE_EIO, /* It may be worse, so EIO is allowed. Wrong bytes never are. */
};

/* Compares everything but the contents of regular files. Returns NULL if it all matches, or else
 * a description of the first difference, which is valid until the next call. */
const char *compare_metadata(struct pool *pool, struct model *model, enum strictness strictness);

/* Tells whether all the metadata matches and every file reads. It fails the test on wrong bytes. */
bool compare_reads_whole(struct pool *pool, struct model *model);

/* Reads part of a file, and fails the test on wrong bytes. Returns 0 or the read's error. */
int compare_range(struct pool *pool, const struct model_file *file, uint64_t offset,
                  uint64_t length);

/* Reads every file, and fails the test on wrong bytes or an error that `strictness` forbids. */
void compare_contents(struct pool *pool, const struct model *model, enum strictness strictness);
