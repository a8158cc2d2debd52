/* run_buffer.c: lays a run out in memory, and gives it its checksums and parity.
 *
 * The sectors lie in the buffer in this order, with the last two data columns called Y and Z:
 *
 *     | data of column 0 | ... | data of Y | data of Z | parity of Z | parity of Y | parity columns
 *
 * Z's parity comes first so that Y is the only column in two pieces. */
#include "fs/store/run_buffer.h"

#include "fs/base/bytes.h"
#include "fs/base/error.h"

enum sector_kind {
    DATA_SECTORS,
    PARITY_SECTORS
};

void run_buffer_append(struct run_buffer *buffer, const uint8_t *bytes, size_t length)
{
    while (length > 0) {
        uint8_t *sector = buffer_sector(buffer->sectors, buffer->used_bytes / PAYLOAD_BYTES);
        size_t skip = buffer->used_bytes % PAYLOAD_BYTES;
        size_t step = min64(length, PAYLOAD_BYTES - skip);
        /* For memcpy gcc would put an inline copy here, which is slower than the library's. */
        memmove(sector + skip, bytes, step);
        buffer->used_bytes += step;
        bytes += step;
        length -= step;
    }
}

/* Returns the index in the buffer of a column's first parity sector. */
static size_t parity_start(const struct run_layout *layout, unsigned column)
{
    if (column >= layout->data_columns)
        return (size_t)column * layout->rows;
    if (column + 1 == layout->data_columns)
        return run_capacity(layout);
    return run_capacity(layout) + layout->stripes;
}

static size_t sector_index(const struct run_layout *layout, unsigned column, unsigned row)
{
    unsigned data_rows = run_data_rows(layout, column);
    if (row < data_rows)
        return run_column_start(layout, column) + row;
    return parity_start(layout, column) + row - data_rows;
}

static void pad_with_zeros(const struct run_buffer *buffer, const struct run_layout *layout)
{
    size_t capacity = run_capacity(layout);
    size_t skip = buffer->used_bytes % PAYLOAD_BYTES;
    for (size_t index = buffer->used_bytes / PAYLOAD_BYTES; index < capacity; index++) {
        memset(buffer_sector(buffer->sectors, index) + skip, 0, PAYLOAD_BYTES - skip);
        skip = 0;
    }
}

/* Lists the sectors of a stripe row by row, which is the order that the codec takes. */
static void list_stripe(const struct run_buffer *buffer, const struct run_layout *layout,
                        unsigned stripe, uint8_t **sectors)
{
    for (unsigned row = stripe; row < layout->rows; row += layout->stripes) {
        for (unsigned column = 0; column < layout->width; column++)
            sectors[column] = buffer_sector(buffer->sectors, sector_index(layout, column, row));
        sectors += layout->width;
    }
}

static void sign_stripe(const struct run_layout *layout, uint64_t salt, unsigned stripe,
                        uint8_t *const *sectors, enum sector_kind kind)
{
    for (unsigned row = stripe; row < layout->rows; row += layout->stripes) {
        for (unsigned column = 0; column < layout->width; column++) {
            struct sector_address address = run_sector_address(layout, salt, column, row);
            if (address.is_data == (kind == DATA_SECTORS))
                sector_sign(sectors[column], address);
        }
        sectors += layout->width;
    }
}

int run_buffer_encode(const struct run_buffer *buffer, const struct segment *segment,
                      const struct run_layout *layout)
{
    uint64_t salt = segment->record.salt;
    pad_with_zeros(buffer, layout);
    for (unsigned stripe = 0; stripe < layout->stripes; stripe++) {
        uint8_t *sectors[MAX_STRIPE_SECTORS];
        list_stripe(buffer, layout, stripe, sectors);
        /* The parity covers the checksums of the data, so those come first. */
        sign_stripe(layout, salt, stripe, sectors, DATA_SECTORS);
        TRY(sd_encode(segment->coder->stripe, run_stripe_rows(layout, stripe), sectors,
                      CODED_BYTES));
        sign_stripe(layout, salt, stripe, sectors, PARITY_SECTORS);
    }
    return 0;
}

/* Describes a column as pieces of the buffer, and returns how many there are. */
static size_t column_spans(const struct run_layout *layout, unsigned column,
                           struct disk_span spans[2])
{
    unsigned data_rows = run_data_rows(layout, column);
    size_t top = sector_index(layout, column, 0);
    size_t parity = parity_start(layout, column);
    spans[0] = (struct disk_span){
        .buffer_offset = sector_bytes(top),
        .length = sector_bytes(layout->rows),
        .file_offset = sector_bytes(layout->first_row),
    };
    if (data_rows == layout->rows || top + data_rows == parity)
        return 1;

    spans[0].length = sector_bytes(data_rows);
    spans[1] = (struct disk_span){
        .buffer_offset = sector_bytes(parity),
        .length = sector_bytes(layout->rows - data_rows),
        .file_offset = sector_bytes(layout->first_row + data_rows),
    };
    return 2;
}

struct disk_request *run_buffer_start_write(const struct run_buffer *buffer,
                                            const struct segment *segment,
                                            const struct run_layout *layout, unsigned column,
                                            struct disk *disk)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&segment->record, column, name);
    struct disk_span spans[2];
    size_t span_count = column_spans(layout, column, spans);
    struct disk_call call = {
        .operation = DISK_WRITE,
        .flags = DISK_CREATE,
        .name = name,
        .buffer = buffer->sectors,
        .spans = spans,
        .span_count = span_count,
    };
    return disk_start(disk, &call);
}
