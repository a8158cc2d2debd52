/* write.c: the operations that change what a file holds. */
#include <assert.h>
#include <errno.h>
#include <fcntl.h>

#include "fs/base/error.h"
#include "fs/pool/contents.h"
#include "fs/pool/operation.h"
#include "fs/pool/room.h"
#include "fs/pool/state.h"
#include "fs/tree/tree.h"

/* A file that has had this much written in order gets segments of its own. */
#define OWN_STREAM_AFTER_BYTES MIB
#define CLONE_MAX_BYTES GIB

enum {
    WRITE_EXTENTS = 64,  /* the most that one write may become */
    WRITE_ATTEMPTS = 64, /* other writers may take the room that was made for this one */
    CLONE_BATCH = 512    /* extents, on either side, in one call */
};
static_assert(TREE_IO_MAX <= STORE_LARGEST_WRITE_BYTES, "placement allows for one whole write");

static int get_file(struct pool *pool, uint64_t id, struct inode **out)
{
    TRY(inode_get(pool->inodes, id, out));
    if (S_ISREG((*out)->record.mode))
        return 0;
    return S_ISDIR((*out)->record.mode) ? -EISDIR : -EINVAL;
}

static bool too_large(uint64_t offset, uint64_t length)
{
    return offset > TREE_SIZE_MAX || length > TREE_SIZE_MAX - offset;
}

static void mark_modified(struct pool *pool, struct inode *inode)
{
    struct timespec now = pool_now(pool);
    inode->record.mtime = now;
    inode->record.ctime = now;
    inode_changed(pool->inodes, inode);
}

/* ---- Writing ---- */

static bool follows_in_segment(const struct extent *last, const struct extent *next)
{
    return last->segment == next->segment && last->position + last->length == next->position;
}

/* Appends the bytes to a stream, and returns how many extents they became. `next` gives the inode
 * and the start of the first. No file refers to them yet, so a failure leaves only dead bytes. */
static int append_all(struct pool *pool, unsigned stream, struct extent next, const uint8_t *bytes,
                      size_t length, struct extent extents[WRITE_EXTENTS])
{
    int count = 0;
    size_t done = 0;
    while (done < length) {
        TRY(store_append(pool->store, stream, (struct stream_rules){0}, bytes + done, length - done,
                         &next));
        if (count > 0 && follows_in_segment(&extents[count - 1], &next)) {
            extents[count - 1].length += next.length;
        } else if (count < WRITE_EXTENTS) {
            extents[count] = next;
            count++;
        } else {
            return -ENOSPC;
        }
        done += next.length;
        next.start += next.length;
    }
    return count;
}

/* It never waits, so no commit can hold only a part of the write. */
static int write_whole(struct pool *pool, uint64_t id, uint64_t offset, const uint8_t *bytes,
                       size_t length)
{
    struct extent extents[WRITE_EXTENTS];
    struct inode *inode;
    TRY(get_file(pool, id, &inode));
    if (length == 0)
        return 0;

    uint64_t in_order = length;
    if (offset == inode->written_end)
        in_order += inode->written_in_order;
    unsigned stream = STREAM_SMALL;
    if (in_order >= OWN_STREAM_AFTER_BYTES)
        stream = store_stream_for(pool->store, id);
    int count = append_all(pool, stream, (struct extent){.inode = id, .start = offset}, bytes,
                           length, extents);
    if (count < 0)
        return count;

    int result = 0;
    for (int i = 0; i < count && result == 0; i++)
        result = contents_replace(pool, inode, &extents[i], BYTES_UNSHARED);
    inode->written_end = offset + length;
    inode->written_in_order = in_order;
    pool->activity.user_bytes_written += length;
    mark_modified(pool, inode);
    return result;
}

static int write_making_room(struct pool *pool, uint64_t id, uint64_t offset, const uint8_t *bytes,
                             size_t length)
{
    for (unsigned attempt = 1;; attempt++) {
        int result = write_whole(pool, id, offset, bytes, length);
        if (result != -ENOSPC || attempt == WRITE_ATTEMPTS)
            return result;
        TRY(room_make(pool, length));
        if (!pool_is_writable(pool))
            return -EROFS;
    }
}

int tree_write(struct pool *pool, uint64_t id, uint64_t offset, const void *bytes, size_t length)
{
    if (length > TREE_IO_MAX)
        return -EINVAL;
    if (too_large(offset, length))
        return -EFBIG;
    int result = pool_enter_change(pool, NEED_DATA, length);
    if (result == 0)
        result = write_making_room(pool, id, offset, bytes, length);
    return pool_leave(pool, result);
}

/* ---- Allocating and punching ---- */

/* Makes a hole of the range, a few extents at a time. Waits. */
static int punch(struct pool *pool, uint64_t id, uint64_t start, uint64_t end)
{
    for (;;) {
        struct inode *inode;
        if (!pool_is_writable(pool))
            return -EROFS;
        TRY(get_file(pool, id, &inode));
        bool more;
        TRY(contents_punch_some(pool, inode, start, end, &more));
        if (!more)
            return 0;
        mark_modified(pool, inode);
        TRY(pool_yield(pool));
    }
}

/* Zeroing a range is the same as punching it, since no space is ever reserved. */
static int allocate(struct pool *pool, uint64_t id, int mode, uint64_t offset, uint64_t length)
{
    struct inode *inode;
    TRY(get_file(pool, id, &inode));
    uint64_t needed_bytes = saturating_sub(length, inode->record.stored);
    if (!(mode & FALLOC_FL_PUNCH_HOLE) && needed_bytes > room_free_bytes(pool))
        return -ENOSPC;
    if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        TRY(punch(pool, id, offset, offset + length));

    TRY(get_file(pool, id, &inode)); /* punching may have dropped it from the cache */
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        inode->record.size = max64(inode->record.size, offset + length);
    mark_modified(pool, inode);
    return 0;
}

int tree_fallocate(struct pool *pool, uint64_t id, int mode, uint64_t offset, uint64_t length)
{
    int action = mode & ~FALLOC_FL_KEEP_SIZE;
    bool supported = action == 0 || action == FALLOC_FL_ZERO_RANGE ||
                     mode == (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE);
    if (!supported)
        return -EOPNOTSUPP;
    if (length == 0)
        return -EINVAL;
    if (too_large(offset, length))
        return -EFBIG;

    int result =
        pool_enter_change(pool, action == FALLOC_FL_PUNCH_HOLE ? NEED_NOTHING : NEED_METADATA, 0);
    if (result == 0)
        result = allocate(pool, id, mode, offset, length);
    return pool_leave(pool, result);
}

/* ---- Cloning ---- */

/* Returns how many extents the range has, after shortening `*length` so that they fit one batch. */
static int find_clone_batch(struct pool *pool, uint64_t id, uint64_t offset, uint64_t *length,
                            struct extent extents[CLONE_BATCH])
{
    int count = extents_in_file(pool->meta, id, offset, offset + *length, extents, CLONE_BATCH);
    if (count == CLONE_BATCH)
        *length = min64(*length, extent_end(&extents[count - 1]) - offset);
    return count;
}

/* It never waits, so `*length` is shortened to one batch of extents in each of the two files. */
static int clone_batch(struct pool *pool, struct inode *from, uint64_t from_offset,
                       struct inode *to, uint64_t to_offset, uint64_t *length)
{
    struct extent extents[CLONE_BATCH];
    int count = find_clone_batch(pool, to->record.id, to_offset, length, extents);
    if (count < 0)
        return count;
    count = find_clone_batch(pool, from->record.id, from_offset, length, extents);
    if (count < 0)
        return count;

    /* The source's holes must become holes in the destination too. */
    for (bool more = true; more;)
        TRY(contents_punch_some(pool, to, to_offset, to_offset + *length, &more));

    for (int i = 0; i < count; i++) {
        const struct extent *source = &extents[i];
        uint64_t start = max64(source->start, from_offset);
        uint64_t end = min64(extent_end(source), from_offset + *length);
        struct extent copy = {
            .inode = to->record.id,
            .start = to_offset + (start - from_offset),
            .length = end - start,
            .segment = source->segment,
            .position = source->position + (start - source->start),
        };
        TRY(contents_replace(pool, to, &copy, BYTES_SHARED));
    }
    to->record.size = max64(to->record.size, to_offset + *length);
    mark_modified(pool, to);
    return 0;
}

/* Shortens `*length` to what it has cloned. */
static int clone_range(struct pool *pool, uint64_t from_id, uint64_t from_offset, uint64_t to_id,
                       uint64_t to_offset, uint64_t *length)
{
    struct inode *from, *to;
    TRY(get_file(pool, from_id, &from));
    TRY(get_file(pool, to_id, &to));

    *length = min64(*length, CLONE_MAX_BYTES);
    *length = min64(*length, saturating_sub(from->record.size, from_offset));
    if (too_large(to_offset, *length))
        return -EFBIG;
    bool ranges_overlap = from_offset < to_offset + *length && to_offset < from_offset + *length;
    if (from == to && ranges_overlap)
        return -EINVAL;
    if (*length == 0)
        return 0;
    return clone_batch(pool, from, from_offset, to, to_offset, length);
}

int64_t tree_clone(struct pool *pool, uint64_t from_id, uint64_t from_offset, uint64_t to_id,
                   uint64_t to_offset, uint64_t length)
{
    int result = pool_enter_change(pool, NEED_METADATA, 0);
    if (result == 0)
        result = clone_range(pool, from_id, from_offset, to_id, to_offset, &length);
    pool_leave(pool, result);
    return result ? result : (int64_t)length;
}
