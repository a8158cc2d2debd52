/* read.c: reads files, and finds their holes. */
#include <errno.h>
#include <unistd.h>

#include "fs/pool/pool_private.h"
#include "fs/store/read_request.h"

enum {
    SEEK_BATCH = 128
};

/* Adds as much of the range as the reading takes. */
static int plan(struct pool *pool, struct read_request *reading, uint64_t id, uint64_t offset,
                uint64_t end)
{
    struct extent extents[READ_REQUEST_PIECES];
    int count = extents_in_file(pool->meta, id, offset, end, extents, READ_REQUEST_PIECES);
    for (int i = 0; count >= 0 && offset < end && i < READ_REQUEST_PIECES;) {
        bool hole = i == count || offset < extents[i].start;
        uint64_t to =
            i == count ? end : min64(end, hole ? extents[i].start : extent_end(&extents[i]));
        ssize_t added =
            hole ? read_request_add(reading, &(struct extent){0}, 0, to - offset)
                 : read_request_add(reading, &extents[i], offset - extents[i].start, to - offset);
        if (added < 0)
            return (int)added;
        if ((offset += (uint64_t)added) < to)
            break;
        i += !hole;
    }
    return count < 0 ? count : 0;
}

/* Cuts `*end` to the end of the file. */
static int plan_in_file(struct pool *pool, struct read_request *reading, uint64_t id,
                        uint64_t offset, uint64_t *end)
{
    struct inode *inode;
    int result = inode_get(pool->inodes, id, &inode);
    if (result)
        return result;
    if (!S_ISREG(inode->record.mode))
        return S_ISDIR(inode->record.mode) ? -EISDIR : -EINVAL;
    *end = max64(offset, min64(*end, inode->record.size));
    if (*end == offset)
        return 0;
    read_ahead(pool, inode, offset, *end);
    return plan(pool, reading, id, offset, *end);
}

/* Plans and carries out one reading, and cuts `*end` to the end of the file. */
static int read_some(struct pool *pool, struct read_request *reading, uint64_t id, uint64_t offset,
                     uint64_t *end)
{
    struct query_attempts attempts = {0};
    int result;
    read_request_begin(reading, pool->store);
    do {
        read_request_end(reading); /* of an attempt that was given up */
        pool_enter_query(pool, &attempts);
        result = plan_in_file(pool, reading, id, offset, end);
    } while (pool_leave_query(pool, &attempts, result));
    if (result)
        return result;

    result = read_request_execute(reading);
    if (reading->met_damage) {
        pool_enter(pool);
        if (pool->writable)
            meta_touch(pool->meta); /* to flush what was repaired, and record the errors */
        pool_leave(pool, 0);
    }
    return result;
}

int tree_read_pieces(struct pool *pool, uint64_t id, uint64_t offset, size_t length,
                     tree_sink *sink, void *context)
{
    struct iovec vectors[READ_REQUEST_VECTORS];
    struct read_request reading;
    struct buffer *whole = NULL;
    if (length > TREE_IO_MAX || offset > INT64_MAX)
        return -EINVAL;

    uint64_t end = offset + length, at = offset;
    int result = read_some(pool, &reading, id, at, &end);
    if (result == 0 && at + reading.length == end) {
        sink(context, vectors, read_request_vectors(&reading, vectors));
        read_request_end(&reading);
        return 0;
    }
    /* In too many pieces for one reading: gather them. */
    if (result == 0 && !(whole = buffer_get(pool->members->context.buffers, length)))
        result = -ENOMEM;
    while (result == 0) {
        read_request_copy(&reading, whole->bytes + (at - offset));
        if ((at += reading.length) == end)
            break;
        read_request_end(&reading);
        result = read_some(pool, &reading, id, at, &end);
    }
    read_request_end(&reading);
    if (result == 0)
        sink(context, &(struct iovec){whole->bytes, at - offset}, 1);
    buffer_release(whole);
    return result;
}

static void copy_out(void *context, const struct iovec *pieces, size_t piece_count)
{
    uint8_t **next = context;
    for (size_t i = 0; i < piece_count; *next += pieces[i++].iov_len)
        memcpy(*next, pieces[i].iov_base, pieces[i].iov_len);
}

ssize_t tree_read(struct pool *pool, uint64_t id, uint64_t offset, void *bytes, size_t length)
{
    uint8_t *next = bytes;
    int result = tree_read_pieces(pool, id, offset, length, copy_out, &next);
    return result ? result : next - (uint8_t *)bytes;
}

static int64_t seek(struct pool *pool, uint64_t id, uint64_t offset, uint64_t size, bool for_data)
{
    struct extent extents[SEEK_BATCH];
    for (;;) {
        int count =
            extents_in_file(pool->meta, id, offset, size, extents, for_data ? 1 : SEEK_BATCH);
        if (count < 0)
            return count;
        if (for_data)
            return count ? (int64_t)max64(offset, extents[0].start) : -ENXIO;
        int passed = 0;
        for (; passed < count && extents[passed].start <= offset; passed++)
            offset = extent_end(&extents[passed]);
        if (passed < SEEK_BATCH || offset >= size)
            return (int64_t)min64(offset, size);
    }
}

int64_t tree_seek(struct pool *pool, uint64_t id, uint64_t offset, int whence)
{
    struct inode *inode;
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return -EINVAL;
    struct query_attempts attempts = {0};
    int64_t result;
    do {
        pool_enter_query(pool, &attempts);
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0)
            result = offset < inode->record.size
                         ? seek(pool, id, offset, inode->record.size, whence == SEEK_DATA)
                         : -ENXIO;
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}
