/* read_request.h: verified reads. A reading is planned under the lock and carried out without it.
 */
#pragma once
#include <sys/uio.h>

#include "fs/store/fetch.h"

enum {
    READING_PIECES = 48,
    READING_VECTORS = 512
};
#define READING_MAX_BYTES MIB

/* Adjacent data sectors of one column; or bytes that are in memory already; or zeros. */
struct piece {
    size_t length, skip;
    struct segment *segment; /* pinned, if it must come from the disks */
    struct run_layout run;
    struct fetch fetch;
    struct buffer *own;     /* what was decoded, or the run that is still in memory */
    const uint8_t *sectors; /* NULL for zeros */
};

struct reading {
    struct store *store;
    size_t length, piece_count;
    bool met_damage;
    struct piece pieces[READING_PIECES];
};

void reading_begin(struct reading *reading, struct store *store);
/* Adds as much of that part of an extent as the reading can take, and returns how much. An extent
 * in segment 0 stands for zeros. */
ssize_t reading_add(struct reading *reading, const struct extent *extent, uint64_t skip,
                    uint64_t length);

/* These are called without the lock. reading_run gives -EIO if any byte is beyond recovery, and
 * -ETIMEDOUT if it needs a disk that is late and has given up waiting for it. */
int reading_run(struct reading *reading);
size_t reading_vectors(const struct reading *reading, struct iovec out[READING_VECTORS]);
void reading_copy(const struct reading *reading, uint8_t *out);
void reading_end(struct reading *reading);

/* Tells whether reads have lately had to wait for the disks, so that reading ahead would help. */
bool store_is_cold(struct store *store);
/* Starts reading that part of an extent. It is only a hint, so it cannot fail. */
void store_read_ahead(struct store *store, const struct extent *extent, uint64_t skip,
                      uint64_t length);
