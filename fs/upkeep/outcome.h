/* outcome.h: what verify_segment.c has found in one segment, and how that is recorded. */
#pragma once
#include "fs/store/segment_view.h"
#include "fs/upkeep/verify.h"

/* What is known of one column, over all the runs so far. */
struct column {
    unsigned heir;              /* the slot that it is to move to, or NO_SLOT */
    struct disk *successor;     /* that member's disk, held, unless the heir is absent */
    struct disk_request *write; /* in flight, unless `sectors_in_flight` is 0 */
    unsigned sectors_in_flight;
    uint64_t bad;         /* sectors that are wrong on its disk */
    uint64_t written_bad; /* bad sectors that have been written again, but not yet flushed */
    uint64_t unseen;      /* bad sectors that could not be read, and may in truth be good */
    bool written;         /* a write was started, so its disk must be flushed */
    bool failed;          /* a write or a flush has failed */
    bool reopened;        /* a repair has opened its shard afresh */
    bool unread;          /* its disk is present, but gave only an error for some run */
    bool rescued;         /* only a last resort had some of its sectors */
    bool late;            /* some run of it was not read, so nothing is concluded about it */
};

/* Tells whether the disk that is to keep the column has failed to read some of it. */
static inline bool column_is_unreadable(const struct column *column)
{
    return column->unseen > 0 && !column->successor;
}

/* The verification of one segment. */
struct check {
    struct upkeep *upkeep;
    struct segment_view view;
    const struct repair *repair; /* NULL if it only checks */
    bool inconclusive;           /* some stripe could not be decoded without a disk that is late */
    /* Flush even the columns that were not written, as any of them may read well from a cache that
     * never reached the disk. */
    bool flush_all;
    struct sector_counts *counts;
    struct column columns[MAX_WIDTH];
    bool *lost; /* a flag for each of the `sectors` data sectors */
    uint64_t lost_count;
    unsigned sectors;
};

/* Tells whether only a last resort had some of the sectors. */
bool check_has_rescued(const struct check *check);

enum loss {
    LOST_NOTHING,
    LOST_DEAD_BYTES, /* sectors are beyond recovery, but no file has bytes in them */
    LOST_FILE_BYTES,
};

/* Adds a finished check to the findings and to the segment's record, and moves the columns that the
 * gate lets go to their heirs. All that the check wrote must have been flushed. */
int outcome_record(struct check *check, struct segment *segment, struct findings *findings,
                   enum loss *loss);
