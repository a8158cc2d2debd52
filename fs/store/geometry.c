/* geometry.c: the arithmetic of stripes and runs. */
#include "fs/store/geometry.h"

#include "fs/base/bytes.h"

unsigned shape_fewest_rows(unsigned width, unsigned parity)
{
    return (unsigned)divide_up(SECTOR_PARITY + 1, width - parity);
}

unsigned shape_most_rows(unsigned width, enum code_kind code)
{
    return (code == CODE_RING ? RING_PRIME : 255) / width;
}

struct stripe_shape shape_for_width(const struct pool_shape *pool, unsigned width)
{
    uint64_t most = shape_most_rows(width, pool->code);
    uint64_t rows = pool->rows ? min64(pool->rows, most) : most;
    return (struct stripe_shape){pool->code, width, pool->parity,
                                 (unsigned)max64(rows, shape_fewest_rows(width, pool->parity))};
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

uint64_t shape_payload_bytes(const struct stripe_shape *shape, uint64_t rows)
{
    uint64_t stripe_bytes =
        (uint64_t)(shape->rows * (shape->width - shape->parity) - SECTOR_PARITY) * PAYLOAD_BYTES;
    return rows / shape->rows * stripe_bytes + rows % shape->rows * stripe_bytes / shape->rows;
}

struct run_layout run_layout(const struct stripe_shape *shape, unsigned rows)
{
    return (struct run_layout){shape->width, shape->width - shape->parity, rows,
                               .stripes = (unsigned)divide_up(rows, shape->rows)};
}

unsigned run_capacity(const struct run_layout *run)
{
    return (unsigned)saturating_sub(run->rows * run->data_columns, SECTOR_PARITY * run->stripes);
}

unsigned run_rows_for(const struct stripe_shape *shape, unsigned sectors)
{
    unsigned data_columns = shape->width - shape->parity;
    unsigned stripes = (unsigned)divide_up(sectors, shape->rows * data_columns - SECTOR_PARITY);
    return (unsigned)divide_up(sectors + SECTOR_PARITY * stripes, data_columns);
}

/* Each stripe's two parity sectors end its last two data columns, or its only one. */
unsigned run_data_rows(const struct run_layout *run, unsigned column)
{
    if (column >= run->data_columns)
        return 0;
    if (run->data_columns == 1)
        return run->rows - SECTOR_PARITY * run->stripes;
    return column + SECTOR_PARITY < run->data_columns ? run->rows : run->rows - run->stripes;
}

unsigned run_column_start(const struct run_layout *run, unsigned column)
{
    bool after_short_column = column > 0 && column + 1 == run->data_columns;
    return column * run->rows - (after_short_column ? run->stripes : 0);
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
    return (struct sector_address){salt, column, run->first_row + row,
                                   row < run_data_rows(run, column)};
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
