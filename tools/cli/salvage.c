/* salvage.c: copies every readable byte of one file out of a pool.
 *
 * One lost byte fails a whole read. So after the first failure the file's map says where its
 * sectors begin, and what fails is read again a sector at a time. */
#include "tools/cli/salvage.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/base/bytes.h"
#include "fs/store/sector.h"
#include "fs/tree/map.h"
#include "fs/tree/tree.h"

/* The functions here return 0, a negative errno value that ends the copy, or this. It is not -EIO,
 * so that a fault of the destination is never taken for a loss in the pool. */
enum {
    UNREADABLE = 1
};

enum on_unreadable {
    STOP_AT_UNREADABLE,
    NOTE_LOSS_AND_GO_ON
};

/* Gives up on the bytes from `done` to `end`. */
static int note_loss(struct salvage *salvage, uint64_t end)
{
    uint64_t offset = salvage->done;
    salvage->done = end;
    if (salvage->lost_count > 0) {
        struct damaged_range *last = &salvage->lost[salvage->lost_count - 1];
        if (last->offset + last->length == offset) {
            last->length = end - last->offset;
            return 0;
        }
    }
    if (salvage->lost_count == salvage->lost_capacity) {
        size_t capacity = 2 * salvage->lost_capacity + 16;
        struct damaged_range *lost = reallocarray(salvage->lost, capacity, sizeof *lost);
        if (!lost)
            return -ENOMEM;
        salvage->lost = lost;
        salvage->lost_capacity = capacity;
    }
    salvage->lost[salvage->lost_count++] = (struct damaged_range){offset, end - offset};
    return 0;
}

/* Copies from `done` to `end`, and moves `done` along. Stops at a read that is UNREADABLE. */
static int copy_range(struct salvage *salvage, uint64_t end)
{
    while (salvage->done < end) {
        size_t length = (size_t)min64(end - salvage->done, TREE_IO_MAX);
        ssize_t count =
            tree_read(salvage->pool, salvage->inode, salvage->done, salvage->buffer, length);
        if (count == 0 || count == -EIO)
            return UNREADABLE;
        if (count < 0)
            return (int)count;
        /* If this write is short, the next one fails and says why. */
        count = pwrite(salvage->out, salvage->buffer, (size_t)count, (off_t)salvage->done);
        if (count <= 0)
            return count < 0 ? -errno : -ENOSPC;
        salvage->done += (uint64_t)count;
        if (!salvage->on_copied((size_t)count))
            return -ECANCELED;
    }
    return 0;
}

/* The same, but it passes over holes. */
static int copy_data(struct salvage *salvage, uint64_t end, enum on_unreadable on_unreadable)
{
    int result = 0;
    while (result == 0 && salvage->done < end) {
        int64_t data = tree_seek(salvage->pool, salvage->inode, salvage->done, SEEK_DATA);
        if (data == -ENXIO || data >= (int64_t)end) {
            salvage->done = end;
            break;
        }
        if (data < 0)
            return (int)data;
        int64_t hole = tree_seek(salvage->pool, salvage->inode, (uint64_t)data, SEEK_HOLE);
        if (hole < 0)
            return (int)hole;
        if (hole <= data)
            return -EIO;
        salvage->done = (uint64_t)data;
        uint64_t stop = min64((uint64_t)hole, end);
        result = copy_range(salvage, stop);
        if (result == UNREADABLE && on_unreadable == NOTE_LOSS_AND_GO_ON)
            result = note_loss(salvage, stop);
    }
    return result;
}

/* Copies the rest of a piece with one read for each sector, so that only lost sectors are lost. */
static int copy_sectors(struct salvage *salvage, const struct map_piece *piece)
{
    uint64_t end = piece->offset + piece->length;
    while (salvage->done < end) {
        uint64_t within = (salvage->done - piece->offset + piece->skip_bytes) % PAYLOAD_BYTES;
        uint64_t stop = min64(salvage->done + PAYLOAD_BYTES - within, end);
        int result = copy_range(salvage, stop);
        if (result == UNREADABLE)
            result = note_loss(salvage, stop);
        if (result != 0)
            return result;
    }
    return 0;
}

/* Copies up to the end of a piece of the file's map. */
static int copy_piece(void *context, const struct map_piece *piece)
{
    struct salvage *salvage = context;
    int result = copy_data(salvage, piece->offset, NOTE_LOSS_AND_GO_ON);
    if (result == 0)
        result = copy_range(salvage, piece->offset + piece->length);
    if (result == UNREADABLE)
        result = copy_sectors(salvage, piece);
    return result;
}

int salvage_file(struct salvage *salvage, uint64_t inode, uint64_t size, int out)
{
    salvage->inode = inode;
    salvage->out = out;
    salvage->done = 0;
    salvage->lost_count = 0;
    int result = copy_data(salvage, size, STOP_AT_UNREADABLE);
    if (result == UNREADABLE) {
        result = map_file(salvage->pool, inode, copy_piece, salvage);
        if (result == 0)
            result = copy_data(salvage, size, NOTE_LOSS_AND_GO_ON);
    }
    if (result != 0)
        return result;
    return ftruncate(out, (off_t)size) == 0 ? 0 : -errno;
}
