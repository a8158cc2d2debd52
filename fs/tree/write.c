/* write.c: the operations that change what a file holds. */
#include <assert.h>
#include <errno.h>
#include <fcntl.h>

#include "fs/pool/contents.h"

#define OWN_STREAM_AFTER_BYTES MIB
enum {
    WRITE_EXTENTS = 64,
    WRITE_ATTEMPTS = 64,
    CLONE_BATCH = 512
};
static_assert(TREE_IO_MAX <= STORE_LARGEST_WRITE_BYTES, "placement allows for one whole write");

static int get_file(struct pool *pool, uint64_t id, struct inode **out)
{
    int result = inode_get(pool->inodes, id, out);
    if (result || S_ISREG((*out)->record.mode))
        return result;
    return S_ISDIR((*out)->record.mode) ? -EISDIR : -EINVAL;
}

static bool too_large(uint64_t offset, uint64_t length)
{
    return offset > TREE_SIZE_MAX || length > TREE_SIZE_MAX - offset;
}

static void mark_modified(struct pool *pool, struct inode *inode)
{
    inode->record.mtime = inode->record.ctime = pool_now(pool);
    inode_changed(pool->inodes, inode);
}

/* Returns how many extents the bytes became. Nothing names them yet. */
static int append_all(struct pool *pool, unsigned stream, struct extent next, const uint8_t *bytes,
                      size_t length, struct extent extents[WRITE_EXTENTS])
{
    int count = 0;
    for (size_t done = 0; done < length; done += next.length, next.start += next.length) {
        int result = store_append(pool->store, stream, (struct stream_rules){0}, bytes + done,
                                  length - done, &next);
        if (result)
            return result;
        struct extent *last = count ? &extents[count - 1] : NULL;
        if (last && last->segment == next.segment && last->position + last->length == next.position)
            last->length += next.length;
        else if (count < WRITE_EXTENTS)
            extents[count++] = next;
        else
            return -ENOSPC;
    }
    return count;
}

static int write_whole(struct pool *pool, uint64_t id, uint64_t offset, const uint8_t *bytes,
                       size_t length)
{
    struct extent extents[WRITE_EXTENTS];
    struct inode *inode;
    int result = get_file(pool, id, &inode);
    if (result || length == 0)
        return result;

    uint64_t in_order = length + (offset == inode->written_end ? inode->written_in_order : 0);
    unsigned stream =
        in_order >= OWN_STREAM_AFTER_BYTES ? store_stream_for(pool->store, id) : STREAM_SMALL;
    int count = append_all(pool, stream, (struct extent){.inode = id, .start = offset}, bytes,
                           length, extents);
    if (count < 0)
        return count;
    for (int i = 0; i < count && result == 0; i++)
        result = contents_replace(pool, inode, &extents[i], false);
    inode->written_end = offset + length;
    inode->written_in_order = in_order;
    pool->user_bytes_written += length;
    mark_modified(pool, inode);
    return result;
}

int tree_write(struct pool *pool, uint64_t id, uint64_t offset, const void *bytes, size_t length)
{
    if (length > TREE_IO_MAX)
        return -EINVAL;
    if (too_large(offset, length))
        return -EFBIG;
    int result = pool_enter_change(pool, NEED_DATA, length);
    for (unsigned attempt = 1; result == 0; attempt++) {
        result = write_whole(pool, id, offset, bytes, length);
        if (result != -ENOSPC || attempt == WRITE_ATTEMPTS)
            break;
        if ((result = pool_make_room(pool, length)) == 0 && !pool->writable)
            result = -EROFS;
    }
    return pool_leave(pool, result);
}

static int punch(struct pool *pool, uint64_t id, uint64_t start, uint64_t end)
{
    for (;;) {
        struct inode *inode;
        int result = pool->writable ? get_file(pool, id, &inode) : -EROFS;
        if (result || (result = contents_punch_some(pool, inode, start, end)) <= 0)
            return result;
        mark_modified(pool, inode);
        if ((result = pool_yield(pool)))
            return result;
    }
}

int tree_fallocate(struct pool *pool, uint64_t id, int mode, uint64_t offset, uint64_t length)
{
    int action = mode & ~FALLOC_FL_KEEP_SIZE;
    bool keep_size = mode & FALLOC_FL_KEEP_SIZE;
    struct inode *inode;
    if (action && action != FALLOC_FL_ZERO_RANGE && !(action == FALLOC_FL_PUNCH_HOLE && keep_size))
        return -EOPNOTSUPP;
    if (length == 0)
        return -EINVAL;
    if (too_large(offset, length))
        return -EFBIG;

    int result =
        pool_enter_change(pool, action == FALLOC_FL_PUNCH_HOLE ? NEED_NOTHING : NEED_METADATA, 0);
    if (result == 0)
        result = get_file(pool, id, &inode);
    if (result == 0 && action != FALLOC_FL_PUNCH_HOLE &&
        saturating_sub(length, inode->record.stored) > pool_free_bytes(pool))
        result = -ENOSPC;
    if (result == 0 && action)
        result = punch(pool, id, offset, offset + length);
    if (result == 0 && (result = get_file(pool, id, &inode)) == 0) {
        inode->record.size = max64(inode->record.size, keep_size ? 0 : offset + length);
        mark_modified(pool, inode);
    }
    return pool_leave(pool, result);
}

/* Shortens `*length` to what one step may do: a batch of extents on either side. */
static int find_clone_batch(struct pool *pool, uint64_t id, uint64_t offset, uint64_t *length,
                            struct extent extents[CLONE_BATCH])
{
    int count = extents_in_file(pool->meta, id, offset, offset + *length, extents, CLONE_BATCH);
    if (count == CLONE_BATCH)
        *length = min64(*length, extent_end(&extents[count - 1]) - offset);
    return count;
}

static int clone_batch(struct pool *pool, struct inode *from, uint64_t from_offset,
                       struct inode *to, uint64_t to_offset, uint64_t *length)
{
    struct extent extents[CLONE_BATCH];
    int count = find_clone_batch(pool, to->record.id, to_offset, length, extents);
    if (count >= 0)
        count = find_clone_batch(pool, from->record.id, from_offset, length, extents);
    int result = count < 0 ? count : 1;
    while (result > 0)
        result = contents_punch_some(pool, to, to_offset, to_offset + *length);
    for (int i = 0; i < count && result == 0; i++) {
        uint64_t start = max64(extents[i].start, from_offset);
        struct extent copy = {to->record.id, to_offset + (start - from_offset),
                              min64(extent_end(&extents[i]), from_offset + *length) - start,
                              extents[i].segment, extents[i].position + (start - extents[i].start)};
        result = contents_replace(pool, to, &copy, true);
    }
    if (result == 0) {
        to->record.size = max64(to->record.size, to_offset + *length);
        mark_modified(pool, to);
    }
    return result;
}

int64_t tree_clone(struct pool *pool, uint64_t from_id, uint64_t from_offset, uint64_t to_id,
                   uint64_t to_offset, uint64_t length)
{
    struct inode *from, *to;
    int result = pool_enter_change(pool, NEED_METADATA, 0);
    if (result == 0 && (result = get_file(pool, from_id, &from)) == 0)
        result = get_file(pool, to_id, &to);
    if (result)
        return pool_leave(pool, result);

    length = min64(min64(length, GIB), saturating_sub(from->record.size, from_offset));
    if (too_large(to_offset, length))
        result = -EFBIG;
    else if (from == to && from_offset < to_offset + length && to_offset < from_offset + length)
        result = -EINVAL;
    else if (length)
        result = clone_batch(pool, from, from_offset, to, to_offset, &length);
    return pool_leave(pool, result) ? result : (int64_t)length;
}
