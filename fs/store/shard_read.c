/* shard_read.c: turns a range of a segment's payload into reads of its shards. */
#include "fs/store/shard_read.h"

#include "fs/base/bytes.h"

#define SHORT_EXTENT_BYTES (4 * MIB)

bool shard_find_stretch(const struct segment *segment, uint64_t position, uint64_t length,
                        struct stretch *out)
{
    uint64_t sector = position / PAYLOAD_BYTES;
    uint64_t skip = position % PAYLOAD_BYTES;
    if (!run_find(&segment->record, sector, &out->run))
        return false;
    unsigned column;
    unsigned row;
    run_locate(&out->run, (unsigned)sector - out->run.first_sector, &column, &row);

    unsigned first_row = out->run.first_row + row;
    uint64_t left_in_column = run_data_rows(&out->run, column) - row;
    uint64_t left_in_unit = UNIT_ROWS - first_row % UNIT_ROWS;
    out->length = min64(length, min64(left_in_column, left_in_unit) * PAYLOAD_BYTES - skip);
    out->rows = (struct shard_rows){
        .segment = segment,
        .column = column,
        .first = first_row,
        .count = (unsigned)divide_up(skip + out->length, PAYLOAD_BYTES),
    };
    return true;
}

/* A long extent is used whole, and at once. The neighbours of a short one are often wanted much
 * later, and the kernel has room to keep them until then. */
enum read_route shard_route_for(const struct extent *extent)
{
    return extent->length > SHORT_EXTENT_BYTES ? READ_DIRECTLY : READ_THROUGH_CACHE;
}

struct disk_request *shard_start_read(struct disk *disk, struct shard_rows rows,
                                      enum read_route route, struct disk_call call)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&rows.segment->record, rows.column, name);
    call.operation = DISK_READ;
    if (route == READ_THROUGH_CACHE && disk_info(disk)->has_page_cache)
        call.flags |= DISK_CACHED;
    call.name = name;
    call.offset = sector_bytes(rows.first);
    call.length = sector_bytes(rows.count);
    return disk_start(disk, &call);
}
