/* run_buffer.h: the bytes of a run that is being written: fills them, codes them, and sends each
 * column to its disk. These functions take no lock. runs.c fills a buffer under the pool lock,
 * and codes it without.
 *
 * The buffer holds the data sectors in the order of the payload, and then the parity. So a byte can
 * be copied to its final position before it is known how many rows the run will have. */
#pragma once
#include "fs/store/segment.h"

struct run_buffer {
    struct buffer *sectors; /* it has room for every sector of the tallest run that may be made */
    size_t used_bytes;      /* of payload */
};

/* Adds bytes to the payload. They must fit. */
void run_buffer_append(struct run_buffer *buffer, const uint8_t *bytes, size_t length);
/* Pads the payload with zeros to fill `layout`, and adds the checksums and the parity. The bytes
 * that were appended do not change, so others may read them meanwhile. */
int run_buffer_encode(const struct run_buffer *buffer, const struct segment *segment,
                      const struct run_layout *layout);
/* Starts writing one column of an encoded run to its shard. The result is that of disk_start. */
struct disk_request *run_buffer_start_write(const struct run_buffer *buffer,
                                            const struct segment *segment,
                                            const struct run_layout *layout, unsigned column,
                                            struct disk *disk);
