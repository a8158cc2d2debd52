/* members_private.h: what the files behind members.h share. */
#pragma once
#include "fs/members/label.h"
#include "fs/members/members.h"

enum {
    BOTH_PLACES = (1 << ROOT_PLACES) - 1
};

/* Returns those of `set` that hold at least one root of this pool. */
uint64_t members_holding_roots(const struct members *members, uint64_t set);

/* Flushes `set` in parallel, and returns those that failed. Needs the commit lock, without the pool
 * lock. */
uint64_t members_flush_unlocked(struct members *members, uint64_t set);

/* Returns the label that this program writes on a member. */
struct label members_label(const struct members *members, unsigned slot);
/* Rewrites that set of a member's labels, and flushes the disk. Needs both locks. Waits. */
int members_repair_labels(struct members *members, unsigned slot, unsigned copies,
                          enum disk_wait wait);
