/* read_request.h: verified reads of file data.
 *
 * A request is planned under the pool lock, and carried out without it. What it has planned is
 * pinned, so it reads the bytes as they were then, even if the file changes meanwhile. */
#pragma once
#include <sys/uio.h>

#include "fs/store/fetch.h"

enum {
    READ_REQUEST_PIECES = 48,
    READ_REQUEST_VECTORS = 512
};
#define READ_REQUEST_MAX_BYTES MIB

/* A part of a request: adjacent data sectors of one column, or bytes of a run that is still in
 * memory, or zeros. It is private to read_request.c. */
struct piece {
    const uint8_t *sectors; /* NULL for zeros, and until it has been read */
    size_t skip, length;    /* in the payload of those sectors */
    struct buffer *held;    /* the run in memory, or the sectors that were recovered, or NULL */

    /* These are set only if it comes from the disks. */
    struct segment *segment; /* pinned */
    struct run_layout run;
    struct fetch fetch;
};

struct read_request {
    size_t length;   /* the bytes that have been added */
    bool met_damage; /* it counted an error or repaired a sector, which a commit should record */

    /* Private. */
    struct store *store;
    size_t piece_count;
    struct piece pieces[READ_REQUEST_PIECES];
};

/* Makes an empty request. It needs no lock. */
void read_request_begin(struct read_request *request, struct store *store);
/* Adds up to `length` bytes of an extent, from `skip` bytes into it. Returns how many the request
 * had room for, or -EIO if the extent names bytes that do not exist, or another error. An extent in
 * segment 0 stands for zeros. */
ssize_t read_request_add(struct read_request *request, const struct extent *extent, uint64_t skip,
                         uint64_t length);

/* Reads and verifies all that was added. Call it without the pool lock. Returns -EIO if any byte is
 * beyond recovery, and -ETIMEDOUT if it needs a disk that is late and has given up waiting. */
int read_request_execute(struct read_request *request);

/* The rest need no lock. */

/* After a successful read, points `out` at its bytes, and returns the number of vectors. They are
 * valid until read_request_end. */
size_t read_request_vectors(const struct read_request *request,
                            struct iovec out[READ_REQUEST_VECTORS]);
/* After a successful read, copies its `length` bytes. */
void read_request_copy(const struct read_request *request, uint8_t *out);
/* Releases all that the request holds, even after an error, and leaves it empty for another use. */
void read_request_end(struct read_request *request);
