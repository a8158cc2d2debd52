/* segment_record.c: works out what a segment's record implies, and whether it makes sense. */
#include "fs/store/segment_record.h"

#include "fs/base/bits.h"

uint64_t segment_disks(const struct segment *segment)
{
    uint64_t disks = 0;
    for (unsigned column = 0; column < segment->record.shape.width; column++)
        disks |= bit(segment->record.slots[column]);
    return disks;
}

uint64_t segment_capacity_bytes(const struct segment *segment)
{
    return shape_payload_bytes(&segment->record.shape, segment->rows);
}

uint32_t segment_lacking(const struct segment *segment, uint64_t working)
{
    uint32_t lacking = segment->record.incomplete;
    for (unsigned column = 0; column < segment->record.shape.width; column++)
        if (!has_bit(working, segment->record.slots[column]))
            lacking |= column_bit(column);
    return lacking;
}

uint32_t segment_damaged_columns(const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    /* Neither a read that fails nor format 1 says where the damage lies. */
    if (record->health != SEGMENT_SOUND && record->damaged == 0)
        return all_columns(record->shape.width);
    return record->damaged;
}

struct placement segment_placement(const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    uint64_t disks = segment_disks(segment);
    struct placement placement = {
        .disks = disks,
        .complete = disks,
        .needed = shape_data_columns(&record->shape),
        .health = record->health,
    };
    for_each_bit (column, record->incomplete)
        placement.complete &= ~bit(record->slots[column]);
    for_each_bit (column, segment_damaged_columns(segment))
        placement.damaged |= bit(record->slots[column]);
    return placement;
}

bool segment_has_valid_columns(const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    if ((record->incomplete | record->damaged) & ~all_columns(record->shape.width))
        return false;
    for (unsigned column = 0; column < record->shape.width; column++)
        if (record->slots[column] >= MAX_DISKS)
            return false;
    /* No member may hold two columns. */
    return count_bits(segment_disks(segment)) == record->shape.width;
}

/* A run is sealed with the fewest rows that hold its data. */
bool segment_run_is_valid(const struct stripe_shape *shape, const struct run_layout *run)
{
    unsigned capacity = run_capacity(run);
    return run->stripes <= STRIPES_IN_FULL_RUN && capacity > 0 &&
           run_rows_for(shape, capacity) == run->rows;
}
