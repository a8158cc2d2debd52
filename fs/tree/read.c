/* read.c: reads files, and finds their holes.
 *
 * A read is planned with the pool lock held, as a read request, and carried out without it. */
#include <errno.h>
#include <unistd.h>

#include "fs/base/error.h"
#include "fs/pool/operation.h"
#include "fs/pool/read_window.h"
#include "fs/pool/state.h"
#include "fs/store/read_request.h"
#include "fs/tree/tree.h"

enum {
    SEEK_BATCH = 128
};

/* Adds as much of the file's range [offset, end) as the request can take. */
static int plan_range(struct pool *pool, struct read_request *request, uint64_t id, uint64_t offset,
                      uint64_t end)
{
    static const struct extent zeros = {0};
    struct extent extents[READ_REQUEST_PIECES];
    int count = extents_in_file(pool->meta, id, offset, end, extents, READ_REQUEST_PIECES);
    if (count < 0)
        return count;

    /* After a full batch, what follows is not known to be a hole. */
    int next = 0;
    while (offset < end && next < READ_REQUEST_PIECES) {
        const struct extent *extent = &extents[next];
        uint64_t data_start = next < count ? extent->start : end;
        uint64_t length;
        ssize_t added;
        if (offset < data_start) {
            length = min64(end, data_start) - offset;
            added = read_request_add(request, &zeros, 0, length);
        } else {
            length = min64(end, extent_end(extent)) - offset;
            added = read_request_add(request, extent, offset - extent->start, length);
            next++;
        }
        if (added < 0)
            return (int)added;
        if ((uint64_t)added < length)
            break; /* the request is full */
        offset += (uint64_t)added;
    }
    return 0;
}

/* Lowers `*end` to the end of the file, and plans the read. */
static int plan_in_file(struct pool *pool, struct read_request *request, uint64_t id,
                        uint64_t offset, uint64_t *end)
{
    struct inode *inode;
    TRY(inode_get(pool->inodes, id, &inode));
    if (!S_ISREG(inode->record.mode))
        return S_ISDIR(inode->record.mode) ? -EISDIR : -EINVAL;
    *end = max64(offset, min64(*end, inode->record.size));
    if (*end == offset)
        return 0;
    read_window_advance(pool, inode, offset, *end);
    return plan_range(pool, request, id, offset, *end);
}

/* Begins, plans and carries out one request, which may stop short of `*end`. It lowers `*end` to
 * the end of the file. The caller ends the request, even after an error. */
static int read_some(struct pool *pool, struct read_request *request, uint64_t id, uint64_t offset,
                     uint64_t *end)
{
    struct query_attempts attempts = {0};
    int result;
    read_request_begin(request, pool->store);
    do {
        read_request_end(request); /* drops the plan of an attempt that was given up */
        pool_enter_query(pool, &attempts);
        result = plan_in_file(pool, request, id, offset, end);
    } while (pool_leave_query(pool, &attempts, result));
    if (result)
        return result;

    result = read_request_execute(request);
    if (request->met_damage) {
        pool_enter(pool);
        /* This asks for a commit, which flushes what was repaired and records the errors. */
        if (pool_is_writable(pool))
            meta_touch(pool->meta);
        pool_leave(pool, 0);
    }
    return result;
}

/* Copies out a request that has been carried out, and then as many more as it takes to reach
 * `*end`. The caller ends the last request, even after an error. */
static int gather(struct pool *pool, struct read_request *request, uint64_t id, uint64_t offset,
                  uint64_t *end, uint8_t *out)
{
    for (;;) {
        read_request_copy(request, out);
        out += request->length;
        offset += request->length;
        if (offset == *end)
            return 0;
        read_request_end(request);
        TRY(read_some(pool, request, id, offset, end));
    }
}

int tree_read_pieces(struct pool *pool, uint64_t id, uint64_t offset, size_t length,
                     tree_sink *sink, void *context)
{
    if (length > TREE_IO_MAX || offset > INT64_MAX)
        return -EINVAL;

    struct read_request request;
    uint64_t end = offset + length;
    int result = read_some(pool, &request, id, offset, &end);
    if (result) {
        read_request_end(&request);
        return result;
    }
    if (offset + request.length == end) {
        struct iovec vectors[READ_REQUEST_VECTORS];
        size_t vector_count = read_request_vectors(&request, vectors);
        sink(context, vectors, vector_count);
        read_request_end(&request);
        return 0;
    }

    /* The range is in too many pieces for one request, so it is copied together. */
    struct buffer *whole = buffer_get(pool->members->context.buffers, length);
    result = whole ? gather(pool, &request, id, offset, &end, whole->bytes) : -ENOMEM;
    read_request_end(&request);
    if (result == 0)
        sink(context, &(struct iovec){.iov_base = whole->bytes, .iov_len = end - offset}, 1);
    buffer_release(whole);
    return result;
}

static void copy_out(void *context, const struct iovec *pieces, size_t piece_count)
{
    uint8_t **next = context;
    for (size_t i = 0; i < piece_count; i++) {
        memcpy(*next, pieces[i].iov_base, pieces[i].iov_len);
        *next += pieces[i].iov_len;
    }
}

ssize_t tree_read(struct pool *pool, uint64_t id, uint64_t offset, void *bytes, size_t length)
{
    uint8_t *next = bytes;
    TRY(tree_read_pieces(pool, id, offset, length, copy_out, &next));
    return next - (uint8_t *)bytes;
}

static int64_t seek_data(struct pool *pool, uint64_t id, uint64_t offset, uint64_t size)
{
    struct extent extent;
    int count = extents_in_file(pool->meta, id, offset, size, &extent, 1);
    if (count < 0)
        return count;
    if (count == 0)
        return -ENXIO;
    return (int64_t)max64(offset, extent.start);
}

/* The end of the file counts as a hole. */
static int64_t seek_hole(struct pool *pool, uint64_t id, uint64_t offset, uint64_t size)
{
    struct extent extents[SEEK_BATCH];
    for (;;) {
        int count = extents_in_file(pool->meta, id, offset, size, extents, SEEK_BATCH);
        if (count < 0)
            return count;
        int passed = 0;
        while (passed < count && extents[passed].start <= offset) {
            offset = extent_end(&extents[passed]);
            passed++;
        }
        if (passed < SEEK_BATCH || offset >= size)
            return (int64_t)min64(offset, size);
    }
}

static int64_t seek(struct pool *pool, uint64_t id, uint64_t offset, int whence)
{
    struct inode *inode;
    TRY(inode_get(pool->inodes, id, &inode));
    if (offset >= inode->record.size)
        return -ENXIO;
    if (whence == SEEK_DATA)
        return seek_data(pool, id, offset, inode->record.size);
    return seek_hole(pool, id, offset, inode->record.size);
}

int64_t tree_seek(struct pool *pool, uint64_t id, uint64_t offset, int whence)
{
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    struct query_attempts attempts = {0};
    int64_t result;
    do {
        pool_enter_query(pool, &attempts);
        result = seek(pool, id, offset, whence);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}
