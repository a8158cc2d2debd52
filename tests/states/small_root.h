/* small_root.h: the part of a root that says what the members are, in few enough bytes to keep
 * millions. A disk of a model always has the same slot, and its id is that slot plus one. */
#pragma once
#include <stddef.h>

#include "fs/base/bits.h"
#include "fs/members/intent.h"

enum {
    MODEL_DISKS = 8
};

/* This has a bit for each disk. */
typedef uint8_t disk_set;

static inline void set_add(disk_set *set, uint64_t disks)
{
    *set = (disk_set)(*set | disks);
}

static inline void set_remove(disk_set *set, uint64_t disks)
{
    *set = (disk_set)(*set & ~disks);
}

/* Given a struct that consists of sets, returns a bit for each of them that has the disk. */
static inline uint64_t sets_with_disk(const void *sets, size_t count, unsigned disk)
{
    uint64_t found = 0;
    for (size_t i = 0; i < count; i++)
        found = found << 1 | has_bit(((const disk_set *)sets)[i], disk);
    return found;
}

/* The fields are those of `struct root_member`. All are zero for a disk that is no member. */
struct small_root {
    struct {
        disk_set members, leaving, joining, vote_changes, pursued, suspect, damaged;
    } is;
    uint8_t heir[MODEL_DISKS]; /* its successor, or else the member itself */
    uint8_t complete_copies[MODEL_DISKS];
    uint8_t parity, copies;
};

/* Returns the root of a pool that has just been made. */
struct small_root small_root_new(unsigned disks, unsigned parity);
void small_root_expand(const struct small_root *small, struct root *out);
struct small_root small_root_of(const struct root *root);

/* These apply the table of intent.h. `change` is intent_add or intent_remove. */
int small_root_change(struct small_root *small, int (*change)(struct root *, unsigned),
                      unsigned disk);
void small_root_join(struct small_root *small, unsigned disk, unsigned replaced);

/* These work from the fields alone, so that a check need not believe intent.c. */
uint64_t small_root_seat(const struct small_root *small, unsigned disk);
uint64_t small_root_voters(const struct small_root *small);
uint64_t small_root_shared_seats(const struct small_root *small);

/* Fails the search unless the root can be encoded and decoded, and each seat is well formed. */
void small_root_check(const struct small_root *small);
void small_root_print(const struct small_root *small);
