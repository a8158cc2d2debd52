/* oracle_margin.c: finds a margin by trying every set of disks that could be lost. */
#include "fs/base/bytes.h"
#include "tests/sim/oracle.h"

/* Tells whether something can be read from the bays that are `left`, less any `sectors` sectors. */
typedef bool survival_test(const struct truth *truth, bay_set left, unsigned sectors);

static int margin_by_trial(const struct truth *truth, bay_set working, unsigned sectors,
                           survival_test *survives)
{
    if (!truth->has_database)
        return MARGIN_LOST;
    working &= truth->members;
    int margin = MARGIN_MOST;
    bay_set lost = 0;
    do {
        int count = (int)bay_count(lost);
        if (count <= margin && !survives(truth, working & ~lost, sectors))
            margin = count - 1;
        /* This steps to the next subset of `working`, and back to the empty one after the last. */
        lost = (lost - working) & working;
    } while (lost != 0);
    return margin;
}

/* ---- Metadata ---- */

unsigned oracle_weakest_page_copies(const struct truth *truth, bay_set working)
{
    if (!truth->has_database)
        return 0;
    unsigned fewest = UINT_MAX;
    for (size_t i = 0; i < truth->page_count; i++) {
        unsigned copies = 0;
        for_each_bit (bay, working & ALL_BAYS)
            copies += count_bits(truth->pages[i].good[bay]);
        if (copies < fewest)
            fewest = copies;
    }
    return fewest;
}

static bool pages_survive(const struct truth *truth, bay_set left, unsigned sectors)
{
    return oracle_weakest_page_copies(truth, left) > sectors;
}

int oracle_metadata_margin(const struct truth *truth, bay_set working, unsigned sectors)
{
    return margin_by_trial(truth, working, sectors, pages_survive);
}

/* ---- Data ----
 *
 * A row that has `needed` good sectors decodes by itself. What the other rows fall short by must be
 * made up by the stripe's two sectors of parity. */

/* The code is sure to make up for two short rows only if their losses are those of whole disks and
 * of one more sector each. Other such pairs often decode too, but nothing may rely on that. */
static bool short_rows_are_covered(const struct true_stripe *stripe, bay_set left)
{
    bay_set good_in_some = 0;
    for (unsigned row = 0; row < stripe->row_count; row++)
        if (bay_count(stripe->rows[row] & left) < stripe->needed)
            good_in_some |= stripe->rows[row] & left;
    return bay_count(good_in_some) <= stripe->needed;
}

/* A further bad sector does the most harm in the weakest row that still has a sector to lose. */
static void lose_worst_sector(unsigned *good_counts, unsigned row_count)
{
    unsigned *weakest = NULL;
    for (unsigned row = 0; row < row_count; row++)
        if (good_counts[row] > 0 && (!weakest || good_counts[row] < *weakest))
            weakest = &good_counts[row];
    if (weakest)
        (*weakest)--;
}

static bool stripe_survives(const struct true_stripe *stripe, bay_set left, unsigned sectors)
{
    unsigned good_counts[MOST_STRIPE_ROWS];
    for (unsigned row = 0; row < stripe->row_count; row++)
        good_counts[row] = bay_count(stripe->rows[row] & left);
    for (unsigned i = 0; i < sectors; i++)
        lose_worst_sector(good_counts, stripe->row_count);

    uint64_t shortfall = 0;
    for (unsigned row = 0; row < stripe->row_count; row++)
        shortfall += saturating_sub(stripe->needed, good_counts[row]);
    return shortfall <= SPARE_SECTORS && short_rows_are_covered(stripe, left);
}

static bool stripes_survive(const struct truth *truth, bay_set left, unsigned sectors)
{
    for (size_t i = 0; i < truth->stripe_count; i++)
        if (!stripe_survives(&truth->stripes[i], left, sectors))
            return false;
    return true;
}

int oracle_data_margin(const struct truth *truth, bay_set working, unsigned sectors)
{
    return margin_by_trial(truth, working, sectors, stripes_survive);
}

int oracle_margin(const struct truth *truth, bay_set working, unsigned sectors)
{
    int data = oracle_data_margin(truth, working, sectors);
    int metadata = oracle_metadata_margin(truth, working, sectors);
    return data < metadata ? data : metadata;
}
