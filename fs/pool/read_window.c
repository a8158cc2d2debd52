/* read_window.c: slides a window of read-ahead along each file that is being read in order. The
 * files share a fixed amount of memory, so the more there are, the shorter each window is. */
#include "fs/pool/read_window.h"

#include <stdlib.h>

#include "fs/store/read_request.h"

/* This is a little less than the store can hold. */
#define SHARED_BYTES (40 * MIB)
/* This is two runs, which keeps every disk busy. */
#define MAX_WINDOW_BYTES (16 * MIB)
#define MIN_STEP_BYTES MIB
/* The kernel's own read-ahead arrives on several threads, so not quite in order. */
#define NEAR_BYTES (4 * MIB)
#define LARGE_READ_BYTES (64 * KIB)
enum {
    MAX_READERS = 32,
    BATCH_EXTENTS = 16,
    READER_IS_GONE_MS = 2000
};

struct reader {
    uint64_t inode; /* 0 in a free entry */
    int64_t last_read_ms;
};

struct read_windows {
    struct reader readers[MAX_READERS];
};

struct read_windows *read_windows_new(void)
{
    return calloc(1, sizeof(struct read_windows));
}

/* Returns how many files are being read in order, this one included. */
static unsigned note_reader(struct pool *pool, const struct inode *inode)
{
    int64_t now_ms = host_ms(pool->host);
    unsigned count = 1;
    struct reader *vacant = NULL;
    for (unsigned i = 0; i < MAX_READERS; i++) {
        struct reader *reader = &pool->windows->readers[i];
        if (reader->inode == inode->record.id || now_ms - reader->last_read_ms > READER_IS_GONE_MS)
            reader->inode = 0;
        if (reader->inode)
            count++;
        else
            vacant = reader;
    }
    bool has_more_to_read = inode->read_end < inode->record.size;
    if (vacant && has_more_to_read)
        *vacant = (struct reader){.inode = inode->record.id, .last_read_ms = now_ms};
    return count;
}

/* Starts reading the large extents among the first few in the range. */
static void start_batch(struct pool *pool, struct inode *inode, uint64_t from, uint64_t to)
{
    struct extent extents[BATCH_EXTENTS];
    int count = extents_in_file(pool->meta, inode->record.id, from, to, extents, BATCH_EXTENTS);
    if (count < 0)
        return;
    inode->read_ahead_end = to;
    if (count == BATCH_EXTENTS)
        inode->read_ahead_end = min64(to, extent_end(&extents[count - 1]));

    for (int i = 0; i < count; i++) {
        const struct extent *extent = &extents[i];
        uint64_t start = max64(from, extent->start);
        uint64_t end = min64(to, extent_end(extent));
        if (extent->length >= LARGE_READ_BYTES)
            store_read_ahead(pool->store, extent, start - extent->start, end - start);
    }
}

static bool continues_in_order(const struct inode *inode, uint64_t offset, uint64_t end)
{
    bool is_near = offset + NEAR_BYTES > inode->read_end && offset < inode->read_end + NEAR_BYTES;
    return inode->read_end > 0 && is_near && end - offset >= LARGE_READ_BYTES;
}

void read_window_advance(struct pool *pool, struct inode *inode, uint64_t offset, uint64_t end)
{
    bool in_order = continues_in_order(inode, offset, end);
    inode->read_end = in_order ? max64(inode->read_end, end) : end;
    /* Data that the backing filesystems have cached comes no sooner for being read ahead. */
    if (!in_order || !store_is_cold(pool->store)) {
        inode->read_ahead_end = 0;
        return;
    }

    unsigned reader_count = note_reader(pool, inode);
    uint64_t window_bytes = min64(SHARED_BYTES / reader_count, MAX_WINDOW_BYTES);
    uint64_t from = max64(offset, inode->read_ahead_end);
    uint64_t to = end + window_bytes;
    if (from + MIN_STEP_BYTES <= to)
        start_batch(pool, inode, from, to);
}
