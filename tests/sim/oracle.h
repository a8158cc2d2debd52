/* oracle.h: works out from the bytes on the drives how much more a pool could lose.
 *
 * The oracle follows docs/format.md, and shares no code with the pool's own reader. It takes from
 * the newest root and its database only where things should be. Whether they are there is decided
 * by the checksum of every copy of every page, and of every sector of every live segment. It reads
 * none of the flags and summaries in which the pool keeps its own opinion.
 *
 * It makes no call to the machine, so it trips no fault, draws no random number and teaches the
 * pool nothing. None of its allocations fails, or counts toward heap_fail. */
#pragma once
#include "tests/sim/machine.h"

enum oracle_view {
    VIEW_CACHED, /* what a program reads now, and would read after a kill */
    VIEW_STORED, /* what a power cut leaves if it drops everything that is not flushed */
};

enum {
    /* This is the margin of something that does not survive even with no more disks lost. */
    MARGIN_LOST = -1,
    /* No margin is counted beyond this. A pool that has no data has it as its data margin. */
    MARGIN_MOST = MAX_PARITY + 1,
    /* The pool promises to survive the loss of this many sectors on top of its parity in disks. */
    SPARE_SECTORS = 2,
    NO_BAY = BAYS + 1,
    MOST_STRIPE_ROWS = 293,
    SHARD_PATH_BYTES = 96
};

struct root_stamp {
    uint64_t epoch, generation;
};

/* A page of the database, or a node of the tree above the pages. */
struct true_page {
    size_t sector;      /* where it lies in every pages file */
    uint8_t good[BAYS]; /* a bit for each pages file on that bay that has it right */
};

/* A segment that some extent refers to. */
struct true_segment {
    uint64_t id, salt;
    unsigned width, parity;
    unsigned bays[MAX_WIDTH]; /* where its record places each column, or NO_BAY */
    unsigned first_run_rows, first_run_stripes;
};

/* Stands for all the stripes that have the same sectors left. */
struct true_stripe {
    unsigned needed; /* the number of data columns */
    unsigned row_count;
    /* For each row, the bays on which its sector is good. Rows that are alike are listed at most
     * three times, since a third row that falls short is already one too many. */
    uint16_t rows[MOST_STRIPE_ROWS];
};

struct truth {
    /* These two describe each examined bay by itself. They are 0 without a label or a root. */
    uint64_t disk_ids[BAYS];
    struct root_stamp own_roots[BAYS];

    /* The rest follows from the newest root, and is 0 if there is none. */
    struct root_stamp root;
    unsigned parity;
    unsigned member_count; /* includes the members that are on none of the examined bays */
    bay_set members;
    bool has_database; /* every page has a good copy, so the segments are known */

    struct true_page *pages;
    struct true_segment *segments;
    struct true_stripe *stripes;
    size_t page_count, segment_count, stripe_count;
    /* The top page of the table of extents, which every read needs. It points into `pages`. */
    const struct true_page *page_of_extents;
};

/* ---- Reading the drives (oracle.c) ---- */

/* Examines the drives in `bays`, whether or not they are mounted or failing. Only the members of
 * the newest root count as holding anything. The result is a snapshot, for oracle_free. */
struct truth *oracle_examine(const struct machine *machine, bay_set bays, enum oracle_view view);
void oracle_free(struct truth *truth);

bool root_stamp_is_older(struct root_stamp one, struct root_stamp other);

/* The path starts at the top of a drive. */
void oracle_shard_path(const struct true_segment *segment, unsigned column,
                       char path[SHARD_PATH_BYTES]);
/* These return NULL if the drive has no such file in its cache. */
struct node *oracle_find_pages(const struct drive *drive, unsigned copy);
struct node *oracle_find_shard(const struct drive *drive, const struct true_segment *segment,
                               unsigned column);

/* ---- Weighing what was found (oracle_margin.c) ---- */

/* A margin is the greatest number of the `working` bays that can be lost, whichever they are, and
 * then any `sectors` more sectors. Labels and roots are not weighed. */
int oracle_data_margin(const struct truth *truth, bay_set working, unsigned sectors);
int oracle_metadata_margin(const struct truth *truth, bay_set working, unsigned sectors);
/* Returns the lesser of those two. */
int oracle_margin(const struct truth *truth, bay_set working, unsigned sectors);

/* Returns how many good copies the `working` bays have of the page that has the fewest. */
unsigned oracle_weakest_page_copies(const struct truth *truth, bay_set working);
