/* segment_view.h: the disks of a segment at one instant, held so that they can be used after the
 * pool lock is dropped. */
#pragma once
#include "fs/members/members.h"
#include "fs/store/segment.h"

struct segment_view {
    struct store *store;
    struct segment *segment;       /* whoever opens the view keeps this pinned, or active */
    struct disk *disks[MAX_WIDTH]; /* by column, and NULL where the disk is missing */

    /* These are sets of columns. */
    uint32_t writable;   /* their members take new data */
    uint32_t incomplete; /* they are known to lack sectors */
    uint32_t unanswered; /* they are missing only because they were late when the pool was opened */

    /* The disks that may hold sectors which those lack. The first are the other members that take
     * part in a replacement, as a column may have moved away from one of them without all its
     * sectors, or to a disk that has since been lost. The rest are from last_resort.h. */
    struct disk *last_resorts[MAX_DISKS + MAX_PATHS];
    size_t last_resort_count;
};

void segment_view_open(struct store *store, struct segment *segment, struct segment_view *view);
/* Releases the disks. It needs no lock, and accepts a view that is all zeros. */
void segment_view_close(struct segment_view *view);
