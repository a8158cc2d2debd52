/* specimen.h: a small pool on simulated drives, whose metadata a fuzzer rewrites.
 *
 * Checksums are always made valid, so that the changed bytes reach the code behind them. */
#pragma once
#include "fs/members/root.h"
#include "tests/sim/world.h"

enum {
    SPECIMEN_DISKS = 3,
    SPECIMEN_MOST_PAGES = 100
};

/* What is left of a fuzzer's input. */
struct input {
    const uint8_t *next;
    size_t left;
};

/* Takes a little-endian number; bytes past the end are zeros. */
uint64_t input_take(struct input *input, size_t bytes);
/* Takes an offset within the first `span` bytes of `target`, and up to 8 bytes to write there. */
void input_patch(struct input *input, uint8_t *target, size_t span);

struct specimen {
    struct world *world;
    struct root root;
    size_t page_count;
    uint8_t pages[SPECIMEN_MOST_PAGES][SECTOR_BYTES];
};

/* Returns a fresh copy of the pool, which is valid until the next call. */
struct specimen *specimen_new(void);

/* Sets the checksum that ends a label or a root. */
void specimen_seal(uint8_t sector[SECTOR_BYTES]);
/* Writes a sector to each of the `copies` (a bit for each) of "label", "roots" or "pages". */
void specimen_put(struct specimen *specimen, bay_set bays, const char *kind, unsigned copies,
                  uint64_t sector, const uint8_t bytes[SECTOR_BYTES]);
/* Stores `pages` under a new tree and root. `node_patches` are applied to the tree's nodes. */
void specimen_put_pages(struct specimen *specimen, struct input node_patches);

/* Opens, reads, changes, repairs and frees it. Any call may fail, but none may crash or hang. */
void specimen_exercise(struct specimen *specimen);
