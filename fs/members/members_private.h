/* members_private.h: what the files behind members.h share. */
#pragma once
#include "fs/members/members.h"

enum {
    BOTH_PLACES = (1 << ROOT_PLACES) - 1
};

uint64_t holding_roots(const struct members *members, uint64_t set);
uint64_t without_failed(const struct members *members, uint64_t set);
uint64_t flush_unlocked(struct members *members, uint64_t set);
int repair_labels(struct members *members, unsigned slot, unsigned copies, enum disk_wait wait);
