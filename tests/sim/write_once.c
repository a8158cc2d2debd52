/* write_once.c: a hash table from a shard's sector to a digest of its bytes. */
#include "tests/sim/write_once.h"

#include <inttypes.h>
#include <string.h>
#include <xxhash.h>

#include "fs/base/format.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

struct line {
    uint64_t place, digest; /* a place of 0 is a free line */
};

static struct line *lines;
static size_t capacity, used;

static struct line *line_for(uint64_t place)
{
    size_t index = (size_t)(place % capacity);
    while (lines[index].place && lines[index].place != place)
        index = (index + 1) % capacity;
    return &lines[index];
}

static void grow(void)
{
    struct line *old = lines;
    size_t old_capacity = capacity;
    capacity = 2 * capacity + 1023;
    lines = sim_zeroed(capacity * sizeof *lines);
    for (size_t i = 0; i < old_capacity; i++)
        if (old[i].place)
            *line_for(old[i].place) = old[i];
    sim_free(old);
}

void write_once_check(const char *shard, const void *bytes, size_t length, uint64_t offset)
{
    for (size_t done = 0; done + SECTOR_BYTES <= length; done += SECTOR_BYTES) {
        if (2 * used >= capacity)
            grow();
        uint64_t row = (offset + done) / SECTOR_BYTES;
        struct line written = {XXH3_64bits_withSeed(shard, strlen(shard), row) | 1,
                               XXH3_64bits((const uint8_t *)bytes + done, SECTOR_BYTES)};
        struct line *line = line_for(written.place);
        require(!line->place || line->digest == written.digest,
                "row %" PRIu64 " of %s is written again with other bytes", row, shard);
        used += !line->place;
        *line = written;
    }
}

void write_once_reset(void)
{
    sim_free(lines);
    lines = NULL;
    capacity = used = 0;
}
