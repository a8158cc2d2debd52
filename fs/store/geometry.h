/* geometry.h: where data and parity lie in a run, and which stripe shapes a pool may use. Nothing
 * here needs a lock.
 *
 * A run is a block of rows with one column on each disk. Row x belongs to stripe x % stripes. This
 * one has 6 rows in 2 stripes, on 4 disks of which 1 is for parity:
 *
 *     row  stripe    column 0    1    2    3
 *      0     0              0    6   10    P
 *      1     1              1    7   11    P       A number is a data sector's position in the
 *      2     0              2    8   12    P       payload, which runs down each column in turn.
 *      3     1              3    9   13    P       P is disk parity.
 *      4     0              4    S    S    P       S is sector parity, of which a stripe has two.
 *      5     1              5    S    S    P
 *
 * With a single data column, all the sector parity lies at the foot of that column. */
#pragma once
#include "fs/meta/segments.h"
#include "fs/store/sector.h"

enum {
    SECTOR_PARITY = 2, /* sectors in each stripe, besides the parity columns */
    RING_PRIME = 293,
    STRIPES_IN_FULL_RUN = 8,
    MAX_STRIPE_SECTORS = RING_PRIME,
    MAX_RUN_ROWS = STRIPES_IN_FULL_RUN * (MAX_STRIPE_SECTORS / 2), /* the least width is 2 */
};

/* A set of columns has one bit for each. */
static inline uint32_t column_bit(unsigned column)
{
    return 1U << column;
}

static inline uint32_t all_columns(unsigned width)
{
    return (uint32_t)((1ULL << width) - 1);
}

/* Returns the size of that many sectors, which is also that of as many rows of one shard. */
static inline uint64_t sector_bytes(uint64_t sectors)
{
    return sectors * SECTOR_BYTES;
}

/* ---- Shapes ---- */

static inline unsigned shape_data_columns(const struct stripe_shape *shape)
{
    return shape->width - shape->parity;
}

/* Returns the rows that a stripe needs to hold its sector parity and some data. */
unsigned shape_fewest_rows(unsigned width, unsigned parity);
/* Returns the rows of the tallest stripe that the code can protect. */
unsigned shape_most_rows(unsigned width, enum code_kind code);
/* Returns the stripe that a pool's settings give on `width` disks. */
struct stripe_shape shape_for_width(const struct pool_shape *pool, unsigned width);
bool shape_is_valid(const struct stripe_shape *shape);
bool shape_equals(const struct stripe_shape *a, const struct stripe_shape *b);
/* Returns the payload of that many rows, if they are all in stripes of full height. */
uint64_t shape_payload_bytes(const struct stripe_shape *shape, uint64_t rows);

/* ---- Runs ---- */

struct run_layout {
    unsigned width, data_columns, rows, stripes;
    unsigned first_row;    /* in the shard files */
    unsigned first_sector; /* in the segment's payload */
};

/* Returns the layout of a run of that many rows at the start of a segment. */
struct run_layout run_layout(const struct stripe_shape *shape, unsigned rows);
/* Returns the number of its data sectors, which is 0 if it is too short to be a run. */
unsigned run_capacity(const struct run_layout *run);
/* Returns the fewest rows that hold that many data sectors. */
unsigned run_rows_for(const struct stripe_shape *shape, unsigned sectors);

/* In these five, rows and sectors are counted from the start of the run. */

/* A column holds data in this many rows from the top, and parity below them. */
unsigned run_data_rows(const struct run_layout *run, unsigned column);
/* Returns the number of data sectors that come before those of a data column. */
unsigned run_column_start(const struct run_layout *run, unsigned column);
/* Finds the column and row of a data sector. */
void run_locate(const struct run_layout *run, unsigned sector, unsigned *column, unsigned *row);
unsigned run_stripe_rows(const struct run_layout *run, unsigned stripe);
struct sector_address run_sector_address(const struct run_layout *run, uint64_t salt,
                                         unsigned column, unsigned row);

/* Turns the layout of the run before `index` into that of run `index`. For index 0, start from a
 * layout that is all zeros. */
void run_step(const struct segment_record *segment, unsigned index, struct run_layout *run);
/* Finds the run that holds a sector of the segment's payload. Returns false if none does. */
bool run_find(const struct segment_record *segment, uint64_t sector, struct run_layout *run);
