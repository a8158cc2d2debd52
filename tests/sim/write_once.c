/* write_once.c: a hash table from each sector of a shard to a digest of its bytes.
 *
 * It cannot be the table of fs/base, whose allocations the simulator counts and makes fail. */
#include "tests/sim/write_once.h"

#include <inttypes.h>
#include <string.h>
#include <xxhash.h>

#include "fs/base/format.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

struct bucket {
    uint64_t key; /* a hash of the shard's path and the row; 0 if the bucket is free */
    uint64_t digest;
};

static struct bucket *buckets;
static size_t capacity, used;

/* Returns the bucket that has the key, or the free one where it belongs. */
static struct bucket *find_bucket(uint64_t key)
{
    size_t index = (size_t)(key % capacity);
    while (buckets[index].key != 0 && buckets[index].key != key)
        index = (index + 1) % capacity;
    return &buckets[index];
}

static void grow(void)
{
    struct bucket *old = buckets;
    size_t old_capacity = capacity;
    capacity = 2 * capacity + 1023;
    buckets = sim_zeroed(capacity * sizeof *buckets);
    for (size_t i = 0; i < old_capacity; i++)
        if (old[i].key != 0)
            *find_bucket(old[i].key) = old[i];
    sim_free(old);
}

static void check_sector(const char *shard, uint64_t row, const uint8_t bytes[SECTOR_BYTES])
{
    if (2 * used >= capacity)
        grow();
    uint64_t key = XXH3_64bits_withSeed(shard, strlen(shard), row) | 1; /* never 0 */
    uint64_t digest = XXH3_64bits(bytes, SECTOR_BYTES);
    struct bucket *bucket = find_bucket(key);
    if (bucket->key == 0) {
        *bucket = (struct bucket){.key = key, .digest = digest};
        used++;
    }
    require(bucket->digest == digest, "row %" PRIu64 " of %s is written again with other bytes",
            row, shard);
}

void write_once_check(const char *shard, const void *bytes, size_t length, uint64_t offset)
{
    for (size_t done = 0; done + SECTOR_BYTES <= length; done += SECTOR_BYTES)
        check_sector(shard, (offset + done) / SECTOR_BYTES, (const uint8_t *)bytes + done);
}

void write_once_reset(void)
{
    sim_free(buckets);
    buckets = NULL;
    capacity = 0;
    used = 0;
}
