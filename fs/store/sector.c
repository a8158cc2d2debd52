/* sector.c: the checksums of data and parity sectors. */
#include "fs/store/sector.h"

#include <assert.h>

#include "fs/base/bytes.h"
#include "fs/base/format.h"

static_assert(PAYLOAD_BYTES + 8 == CODED_BYTES && CODED_BYTES + 8 == SECTOR_BYTES,
              "see docs/format.md");

static size_t summed_bytes(struct sector_address place)
{
    return place.is_data ? PAYLOAD_BYTES : CODED_BYTES;
}

/* The seed makes a sound sector fail anywhere but where it was meant to be. */
static uint64_t sum_of(const uint8_t *sector, struct sector_address place)
{
    uint64_t seed = place.salt ^ ((uint64_t)place.column << 32 | place.row);
    return checksum(sector, summed_bytes(place), seed);
}

void sector_sign(uint8_t *sector, struct sector_address place)
{
    le64_put(sector + CODED_BYTES, 0);
    le64_put(sector + summed_bytes(place), sum_of(sector, place));
}

bool sector_is_good(const uint8_t *sector, struct sector_address place)
{
    return sum_of(sector, place) == le64_get(sector + summed_bytes(place)) &&
           (!place.is_data || le64_get(sector + CODED_BYTES) == 0);
}

bool sector_prove(uint8_t *sector, struct sector_address place)
{
    le64_put(sector + CODED_BYTES, 0);
    return sector_is_good(sector, place);
}
