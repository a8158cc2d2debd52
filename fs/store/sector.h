/* sector.h: signs a sector, and tells whether one read from a disk is the one that was asked for.
 * Nothing here needs a lock.
 *
 *              0                           4080         4088         4096
 *     data     | payload                   | checksum   | zeros      |
 *     parity   | parity                                 | checksum   |
 *
 * The erasure code covers the first 4088 bytes. A data sector's checksum lies among them, so a data
 * sector that has been decoded proves itself. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum {
    PAYLOAD_BYTES = 4080,
    CODED_BYTES = 4088,
};

/* Where a sector belongs. It seeds the checksum, so a sound sector fails anywhere else. */
struct sector_address {
    uint64_t salt;        /* the segment's */
    unsigned column, row; /* the row is counted from the start of the shard */
    bool is_data;
};

/* Fills in the checksum, and the zeros of a data sector. */
void sector_sign(uint8_t *sector, struct sector_address address);
bool sector_is_good(const uint8_t *sector, struct sector_address address);
/* Completes a data sector whose coded bytes were just decoded, and tells whether it is good. */
bool sector_prove(uint8_t *sector, struct sector_address address);
