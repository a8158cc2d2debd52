/* margin.c: counts the columns and copies that would be left after the worst losses. */
#include "fs/members/margin.h"

#include "fs/base/bytes.h"

static int spare_columns(const struct placement *placement, uint64_t counted)
{
    return (int)count_bits(placement->complete & counted) - (int)placement->needed;
}

static int least(int a, int b)
{
    return a < b ? a : b;
}

int margin_of_placement(const struct placement *placement, uint64_t trusted)
{
    int with_damaged = spare_columns(placement, trusted);
    /* A segment with a loss has some stripe with nothing to spare. */
    if (placement->health == SEGMENT_HAS_LOSS)
        return least(with_damaged, 0);

    /* A damaged column cannot stand in for a lost disk. Its good sectors still help to read the
     * data, so damage alone never makes the margin negative. */
    int without_damaged = spare_columns(placement, trusted & ~placement->damaged);
    if (without_damaged < 0)
        return least(with_damaged, 0);
    return without_damaged;
}

int margin_of_metadata(const struct root *root, uint64_t trusted)
{
    unsigned disks_holding[MAX_COPIES + 1] = {0}; /* by the number of copies */
    unsigned copies_left = 0;
    for_each_bit (slot, trusted & ~root_damaged(root)) {
        unsigned copies = root->members[slot].complete_copies;
        disks_holding[copies]++;
        copies_left += copies;
    }
    if (copies_left < MAX_COPIES)
        return (int)copies_left - MAX_COPIES;

    /* In the worst case the disks with the most copies are lost first. */
    int margin = 0;
    for (unsigned copies = MAX_COPIES; copies > 0; copies--) {
        for (unsigned i = 0; i < disks_holding[copies]; i++) {
            copies_left -= copies;
            if (copies_left < MAX_COPIES)
                return margin;
            margin++;
        }
    }
    return margin;
}

int margin_of_pool(const struct root *root, uint64_t trusted, int data_margin)
{
    /* The damage may be to its labels, and a disk that loses those can be read but not written. */
    uint64_t reliable = trusted & ~root_damaged(root);
    int spare_voters = (int)root->shape.parity - (int)count_bits(root_voters(root) & ~reliable);
    int margin = least(spare_voters, data_margin);
    return least(margin, margin_of_metadata(root, trusted));
}
