/* gate_fixture.h: the small pool that gate_test.c and retiring_test.c share. */
#pragma once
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
