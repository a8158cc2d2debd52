/* sector.h: signs a sector, and tells whether one read from disk is the one that was asked for. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum {
    PAYLOAD_BYTES = 4080,
    CODED_BYTES = 4088, /* the payload and its checksum, so that a rebuilt sector proves itself */
};

struct sector_address {
    uint64_t salt; /* the segment's */
    unsigned column, row;
    bool is_data;
};

void sector_sign(uint8_t *sector, struct sector_address place);
bool sector_is_good(const uint8_t *sector, struct sector_address place);
/* For a data sector whose coded bytes have just been decoded. */
bool sector_prove(uint8_t *sector, struct sector_address place);
