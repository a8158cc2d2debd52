/* read_window.c: slides a window along each such file. The more there are, the shorter it is. */
#include "fs/pool/read_window.h"

#include "fs/pool/pool_private.h"
#include "fs/store/read_request.h"

/* A little less than the store can hold. */
#define SHARED_BYTES (40 * MIB)
/* Two runs, which keeps every disk busy. */
#define WINDOW_BYTES (16 * MIB)
/* The kernel's own read-ahead arrives on several threads, so not quite in order. */
#define NEAR_BYTES (4 * MIB)
#define LARGE_READ_BYTES (64 * KIB)
enum {
    BATCH_EXTENTS = 16,
    READER_IS_GONE_MS = 2000
};

/* Returns how many files are being read in order, this one included. */
static unsigned note_reader(struct pool *pool, uint64_t inode, bool is_at_end)
{
    struct streaming_readers *readers = &pool->readers;
    int64_t now_ms = host_ms(pool->host);
    unsigned count = 1, vacant = STREAMING_READERS;
    for (unsigned i = 0; i < STREAMING_READERS; i++) {
        if (readers->places[i].inode == inode ||
            now_ms - readers->places[i].last_read_ms > READER_IS_GONE_MS)
            readers->places[i].inode = 0;
        if (readers->places[i].inode)
            count++;
        else
            vacant = i;
    }
    if (vacant < STREAMING_READERS && !is_at_end) {
        readers->places[vacant].inode = inode;
        readers->places[vacant].last_read_ms = now_ms;
    }
    return count;
}

static void start_batch(struct pool *pool, struct inode *inode, uint64_t from, uint64_t to)
{
    struct extent extents[BATCH_EXTENTS];
    int count = extents_in_file(pool->meta, inode->record.id, from, to, extents, BATCH_EXTENTS);
    if (count < 0)
        return;
    inode->read_ahead_end =
        count == BATCH_EXTENTS ? min64(to, extent_end(&extents[count - 1])) : to;
    for (const struct extent *extent = extents; extent < extents + count; extent++) {
        uint64_t start = max64(from, extent->start);
        if (extent->length >= LARGE_READ_BYTES)
            store_read_ahead(pool->store, extent, start - extent->start,
                             min64(to, extent_end(extent)) - start);
    }
}

void read_ahead(struct pool *pool, struct inode *inode, uint64_t offset, uint64_t end)
{
    bool in_order = inode->read_end && offset + NEAR_BYTES > inode->read_end &&
                    offset < inode->read_end + NEAR_BYTES && end - offset >= LARGE_READ_BYTES;
    inode->read_end = in_order ? max64(inode->read_end, end) : end;
    if (!in_order || !store_is_cold(pool->store)) {
        inode->read_ahead_end = 0;
        return;
    }
    bool is_at_end = inode->read_end >= inode->record.size;
    uint64_t share = SHARED_BYTES / note_reader(pool, inode->record.id, is_at_end);
    uint64_t from = max64(offset, inode->read_ahead_end), to = end + min64(share, WINDOW_BYTES);
    if (from + MIB <= to)
        start_batch(pool, inode, from, to);
}
