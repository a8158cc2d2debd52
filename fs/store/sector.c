/* sector.c: the checksums of data and parity sectors. */
#include "fs/store/sector.h"

#include <assert.h>

#include "fs/base/bytes.h"
#include "fs/base/format.h"

enum {
    CHECKSUM_BYTES = 8
};

static_assert(PAYLOAD_BYTES + CHECKSUM_BYTES == CODED_BYTES &&
                  CODED_BYTES + CHECKSUM_BYTES == SECTOR_BYTES,
              "see docs/format.md");

/* The checksum covers all the bytes that come before it. */
static size_t checksum_offset(struct sector_address address)
{
    return address.is_data ? PAYLOAD_BYTES : CODED_BYTES;
}

static uint64_t checksum_of(const uint8_t *sector, struct sector_address address)
{
    uint64_t seed = address.salt ^ ((uint64_t)address.column << 32 | address.row);
    return checksum(sector, checksum_offset(address), seed);
}

void sector_sign(uint8_t *sector, struct sector_address address)
{
    le64_put(sector + CODED_BYTES, 0);
    le64_put(sector + checksum_offset(address), checksum_of(sector, address));
}

bool sector_is_good(const uint8_t *sector, struct sector_address address)
{
    if (checksum_of(sector, address) != le64_get(sector + checksum_offset(address)))
        return false;
    return !address.is_data || le64_get(sector + CODED_BYTES) == 0;
}

bool sector_prove(uint8_t *sector, struct sector_address address)
{
    le64_put(sector + CODED_BYTES, 0);
    return sector_is_good(sector, address);
}
