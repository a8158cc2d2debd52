/* gate_fixture.h: the small pool on which the cases about the gate are played. */
#pragma once
#include "tests/sim/oracle.h"
#include "tests/sim/world.h"
#include "tests/unit/unit.h"

enum {
    FILE_BYTES = 60000,
    OLD = 0 /* the bay of the disk that is to go */
};

extern struct world *world;
extern struct host original_host;
extern uint64_t first_file; /* whose data is segment 1 */

int set_up(void **state);
int tear_down(void **state);
/* Makes segments 1 and 2, and leaves the pool closed. */
void make_pool(unsigned disks, unsigned parity);
int true_data_margin(void);
unsigned count_unreadable_pieces(uint64_t inode);
int remove_disk(unsigned bay);
int replace_disk(unsigned old_bay, unsigned new_bay);
/* Moves the column of segment 1 to the disk in `new_bay`, and leaves the pool closed. */
void half_replace(unsigned old_bay, unsigned new_bay);
/* These two half replace OLD with bay 3, and leave the pool closed. After the first, segment 1
 * needs the shard that OLD has kept. After the second, a later file needs its column in bay 3. */
void make_pool_that_needs_the_old_shard(void);
void make_pool_that_needs_the_unmounted_new_disk(void);
void swap_drives(unsigned a, unsigned b);
void damage_rows(const struct true_segment *segment, unsigned bay, unsigned first, unsigned count);

/* ---- Calls to put in the host ---- */

int cancel_at_second_segment(void *context, int directory, const char *name, int flags);
/* The shard of segment 1 in bay 1 cannot be read, even once it has been rewritten. */
ssize_t refuse_reads(void *context, int handle, void *bytes, size_t length, uint64_t offset,
                     bool only_cached);
