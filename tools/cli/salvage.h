/* salvage.h: copies every readable byte of one file out of a pool. */
#pragma once
#include "fs/upkeep/upkeep.h"

/* Start with the first three fields set and the rest zero. Free `lost` at the end. */
struct salvage {
    struct pool *pool;
    void *buffer;                    /* TREE_IO_MAX bytes */
    bool (*on_copied)(size_t bytes); /* false stops the copy with -ECANCELED */

    struct damaged_range *lost; /* of the last file, in order */
    size_t lost_count, lost_capacity;

    uint64_t inode, done;
    int out;
};

/* Holes and lost ranges become holes in `out`, which starts empty. Loss is no error. */
int salvage_file(struct salvage *salvage, uint64_t inode, uint64_t size, int out);
