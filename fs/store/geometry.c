/* geometry.c: the arithmetic of stripes and runs. */
#include "fs/store/geometry.h"

#include "fs/base/bytes.h"

enum {
    GF8_STRIPE_SECTORS = 255 /* the field has that many elements other than zero */
};

unsigned shape_fewest_rows(unsigned width, unsigned parity)
{
    return (unsigned)divide_up(SECTOR_PARITY + 1, width - parity);
}

unsigned shape_most_rows(unsigned width, enum code_kind code)
{
    unsigned most_sectors = code == CODE_RING ? RING_PRIME : GF8_STRIPE_SECTORS;
    return most_sectors / width;
}

struct stripe_shape shape_for_width(const struct pool_shape *pool, unsigned width)
{
    uint64_t rows = shape_most_rows(width, pool->code);
    if (pool->rows != 0)
        rows = min64(rows, pool->rows);
    rows = max64(rows, shape_fewest_rows(width, pool->parity));
    return (struct stripe_shape){
        .code = pool->code,
        .width = width,
        .parity = pool->parity,
        .rows = (unsigned)rows,
    };
}

bool shape_is_valid(const struct stripe_shape *shape)
{
    return shape->parity >= 1 && shape->width > shape->parity &&
           shape->rows >= shape_fewest_rows(shape->width, shape->parity) &&
           shape->rows <= shape_most_rows(shape->width, shape->code);
}

bool shape_equals(const struct stripe_shape *a, const struct stripe_shape *b)
{
    return a->code == b->code && a->width == b->width && a->parity == b->parity &&
           a->rows == b->rows;
}

static unsigned data_sectors_in_full_stripe(const struct stripe_shape *shape)
{
    return shape->rows * shape_data_columns(shape) - SECTOR_PARITY;
}

uint64_t shape_payload_bytes(const struct stripe_shape *shape, uint64_t rows)
{
    uint64_t stripe_bytes = (uint64_t)data_sectors_in_full_stripe(shape) * PAYLOAD_BYTES;
    uint64_t full_stripes = rows / shape->rows;
    uint64_t rows_left = rows % shape->rows;
    return full_stripes * stripe_bytes + rows_left * stripe_bytes / shape->rows;
}

struct run_layout run_layout(const struct stripe_shape *shape, unsigned rows)
{
    return (struct run_layout){
        .width = shape->width,
        .data_columns = shape_data_columns(shape),
        .rows = rows,
        .stripes = (unsigned)divide_up(rows, shape->rows),
    };
}

unsigned run_capacity(const struct run_layout *run)
{
    return (unsigned)saturating_sub(run->rows * run->data_columns, SECTOR_PARITY * run->stripes);
}

unsigned run_rows_for(const struct stripe_shape *shape, unsigned sectors)
{
    unsigned stripes = (unsigned)divide_up(sectors, data_sectors_in_full_stripe(shape));
    return (unsigned)divide_up(sectors + SECTOR_PARITY * stripes, shape_data_columns(shape));
}

unsigned run_data_rows(const struct run_layout *run, unsigned column)
{
    if (column >= run->data_columns)
        return 0;
    if (run->data_columns == 1)
        return run->rows - SECTOR_PARITY * run->stripes;
    bool has_sector_parity = column + SECTOR_PARITY >= run->data_columns;
    return has_sector_parity ? run->rows - run->stripes : run->rows;
}

unsigned run_column_start(const struct run_layout *run, unsigned column)
{
    /* Only the last data column comes after one that ends in sector parity. */
    bool follows_short_column = column > 0 && column + 1 == run->data_columns;
    unsigned sectors_before = column * run->rows;
    return follows_short_column ? sectors_before - run->stripes : sectors_before;
}

void run_locate(const struct run_layout *run, unsigned sector, unsigned *column, unsigned *row)
{
    unsigned last = run->data_columns - 1;
    *column = sector >= run_column_start(run, last) ? last : sector / run->rows;
    *row = sector - run_column_start(run, *column);
}

unsigned run_stripe_rows(const struct run_layout *run, unsigned stripe)
{
    return (unsigned)divide_up(run->rows - stripe, run->stripes);
}

struct sector_address run_sector_address(const struct run_layout *run, uint64_t salt,
                                         unsigned column, unsigned row)
{
    return (struct sector_address){
        .salt = salt,
        .column = column,
        .row = run->first_row + row,
        .is_data = row < run_data_rows(run, column),
    };
}

void run_step(const struct segment_record *segment, unsigned index, struct run_layout *run)
{
    struct run_layout next = run_layout(&segment->shape, segment->run_rows[index]);
    next.first_row = run->first_row + run->rows;
    next.first_sector = run->first_sector + run_capacity(run);
    *run = next;
}

bool run_find(const struct segment_record *segment, uint64_t sector, struct run_layout *run)
{
    *run = (struct run_layout){0};
    for (unsigned index = 0; index < segment->run_count; index++) {
        run_step(segment, index, run);
        if (sector < run->first_sector + run_capacity(run))
            return true;
    }
    return false;
}
