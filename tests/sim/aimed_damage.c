/* aimed_damage.c: takes away the protection of one page or stripe, as far as the test asks. */
#include "tests/sim/aimed_damage.h"

#include <libgen.h>

#include "fs/base/bits.h"
#include "tests/sim/damage.h"
#include "tests/sim/harness.h"

bay_set true_page_bays(const struct true_page *page)
{
    bay_set bays = 0;
    EACH_BAY (bay, ALL_BAYS)
        if (page->good[bay])
            bays |= BAY(bay);
    return bays;
}

bay_set true_segment_bays(const struct true_segment *segment)
{
    bay_set bays = 0;
    for (unsigned column = 0; column < segment->width; column++)
        if (segment->bays[column] != NO_BAY)
            bays |= BAY(segment->bays[column]);
    return bays;
}

/* An earlier damage may have deleted or truncated the file. */
static void damage_if_there(struct node *file, size_t sector, struct rng *rng)
{
    if (file && sector < file->size / SECTOR_BYTES)
        damage_sector(file, sector, rng);
}

static unsigned highest_copy(unsigned copies)
{
    unsigned highest = 0;
    for_each_bit (copy, copies)
        highest = copy;
    return highest;
}

void damage_all_copies_but_one(struct machine *machine, const struct true_page *page,
                               unsigned spared, struct rng *rng)
{
    EACH_BAY (bay, true_page_bays(page)) {
        unsigned copies = page->good[bay];
        if (bay == spared)
            copies &= ~(1U << highest_copy(copies));
        for_each_bit (copy, copies)
            damage_if_there(oracle_find_pages(&machine->bays[bay].drive, copy), page->sector, rng);
    }
}

void damage_first_stripe(struct machine *machine, const struct true_segment *segment, bay_set bays,
                         unsigned rows, struct rng *rng)
{
    for (unsigned column = 0; column < segment->width; column++) {
        unsigned bay = segment->bays[column];
        if (bay == NO_BAY || !(bays & BAY(bay)))
            continue;
        struct node *shard = oracle_find_shard(&machine->bays[bay].drive, segment, column);
        for (unsigned i = 0; i < rows && i * segment->first_run_stripes < segment->first_run_rows;
             i++)
            damage_if_there(shard, i * segment->first_run_stripes, rng);
    }
}

void damage_delete_shards(struct machine *machine, const struct truth *truth, unsigned bay)
{
    struct drive *drive = &machine->bays[bay].drive;
    for (size_t i = 0; i < truth->segment_count; i++) {
        const struct true_segment *segment = &truth->segments[i];
        for (unsigned column = 0; column < segment->width; column++) {
            char path[SHARD_PATH_BYTES];
            oracle_shard_path(segment, column, path);
            if (segment->bays[column] != bay || !drive_find(drive, path))
                continue;
            int error = drive_remove(drive, path);
            require(!error, "cannot delete %s", path);
            node_flush(drive_find(drive, dirname(path)));
        }
    }
}
