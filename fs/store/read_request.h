/* read_request.h: verified reads. A reading is planned under the lock and carried out without it.
 */
#pragma once
#include <sys/uio.h>

#include "fs/store/fetch.h"

enum {
    READ_REQUEST_PIECES = 48,
    READ_REQUEST_VECTORS = 512
};
#define READ_REQUEST_MAX_BYTES MIB

/* Adjacent data sectors of one column; or bytes that are in memory already; or zeros. */
struct piece {
    size_t length, skip;
    struct segment *segment; /* pinned, if it must come from the disks */
    struct run_layout run;
    struct fetch fetch;
    struct buffer *own;     /* what was decoded, or the run that is still in memory */
    const uint8_t *sectors; /* NULL for zeros */
};

struct read_request {
    struct store *store;
    size_t length, piece_count;
    bool met_damage;
    struct piece pieces[READ_REQUEST_PIECES];
};

void read_request_begin(struct read_request *reading, struct store *store);
/* Adds as much of that part of an extent as the reading can take, and returns how much. An extent
 * in segment 0 stands for zeros. */
ssize_t read_request_add(struct read_request *reading, const struct extent *extent, uint64_t skip,
                         uint64_t length);

/* These are called without the lock. read_request_execute gives -EIO if any byte is beyond
 * recovery, and -ETIMEDOUT if it needs a disk that is late and has given up waiting for it. */
int read_request_execute(struct read_request *reading);
size_t read_request_vectors(const struct read_request *reading,
                            struct iovec out[READ_REQUEST_VECTORS]);
void read_request_copy(const struct read_request *reading, uint8_t *out);
void read_request_end(struct read_request *reading);

/* Tells whether reads have lately had to wait for the disks, so that reading ahead would help. */
bool store_is_cold(struct store *store);
/* Starts reading that part of an extent. It is only a hint, so it cannot fail. */
void store_read_ahead(struct store *store, const struct extent *extent, uint64_t skip,
                      uint64_t length);
