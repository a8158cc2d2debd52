/* geometry.h: where data and parity lie in a run, and which stripe shapes a pool may use. */
#pragma once
#include "fs/meta/segments.h"
#include "fs/store/sector.h"

enum {
    SECTOR_PARITY = 2,
    RING_PRIME = 293,
    STRIPES_IN_FULL_RUN = 8,
    MAX_STRIPE_SECTORS = RING_PRIME,
    MAX_RUN_ROWS = STRIPES_IN_FULL_RUN * (MAX_STRIPE_SECTORS / 2),
};

unsigned shape_fewest_rows(unsigned width, unsigned parity);
unsigned shape_most_rows(unsigned width, enum code_kind code);
/* The stripe that a pool's settings give on `width` disks. */
struct stripe_shape shape_for_width(const struct pool_shape *pool, unsigned width);
bool shape_is_valid(const struct stripe_shape *shape);
bool shape_equals(const struct stripe_shape *a, const struct stripe_shape *b);
/* The payload of that many rows in stripes of full height. */
uint64_t shape_payload_bytes(const struct stripe_shape *shape, uint64_t rows);

/* Row x of a run belongs to stripe x % stripes. Payload runs down each data column in turn. */
struct run_layout {
    unsigned width, data_columns, rows, stripes;
    unsigned first_row;    /* in the shard files */
    unsigned first_sector; /* in the segment's payload */
};

struct run_layout run_layout(const struct stripe_shape *shape, unsigned rows);
/* The data sectors of a run; 0 if it is too short to be one. */
unsigned run_capacity(const struct run_layout *run);
/* The fewest rows that hold that many data sectors. */
unsigned run_rows_for(const struct stripe_shape *shape, unsigned sectors);
/* A column holds data in this many rows from the top, and parity below. */
unsigned run_data_rows(const struct run_layout *run, unsigned column);
void run_locate(const struct run_layout *run, unsigned sector, unsigned *column, unsigned *row);
/* How many data sectors come before a column's. */
unsigned run_column_start(const struct run_layout *run, unsigned column);
unsigned run_stripe_rows(const struct run_layout *run, unsigned stripe);
struct sector_address run_sector_address(const struct run_layout *run, uint64_t salt,
                                         unsigned column, unsigned row);

/* Start from a zeroed layout with `index` 0; each call steps to the run with that index. */
void run_step(const struct segment_record *segment, unsigned index, struct run_layout *run);
/* Finds the run that holds a sector of the payload. Returns false if none does. */
bool run_find(const struct segment_record *segment, uint64_t sector, struct run_layout *run);
