/* aimed_damage.h: damages one page or one stripe, at the places where the oracle has found it. */
#pragma once
#include "tests/sim/oracle.h"

/* Damages every good copy of the page but one. That one is on the bay `spared`, in its highest
 * pages file, which is the first that a change of shape deletes. */
void damage_all_copies_but_one(struct machine *machine, const struct true_page *page,
                               unsigned spared, struct rng *rng);

/* Damages the first `rows` rows of a segment's first stripe, or all if it has fewer, in the columns
 * that lie on `bays`. */
void damage_first_stripe(struct machine *machine, const struct true_segment *segment, bay_set bays,
                         unsigned rows, struct rng *rng);

/* Durably deletes the shards of live segments that lie on the bay. */
void damage_delete_shards(struct machine *machine, const struct truth *truth, unsigned bay);

/* These return the bays that have a good copy of the page, and those given a column. */
bay_set true_page_bays(const struct true_page *page);
bay_set true_segment_bays(const struct true_segment *segment);
