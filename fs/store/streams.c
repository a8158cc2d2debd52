/* streams.c: the streams, which gather bytes into runs of open segments. */
#include <errno.h>
#include <stdlib.h>

#include "fs/store/store_private.h"

static void seal(struct store *store, struct stream *stream, bool wake_coder)
{
    if (stream->run)
        run_seal(store, stream->run, wake_coder);
    stream->run = NULL;
}

static void close_stream(struct store *store, struct stream *stream)
{
    if (!stream->segment)
        return;
    seal(store, stream, true);
    stream->segment->record.state = SEGMENT_CLOSED;
    segment_changed(store, stream->segment);
    segment_put(stream->segment);
    stream->segment = NULL;
}

void store_close_wasteful_streams(struct store *store, unsigned fill, uint64_t dead_bytes)
{
    for (struct stream *stream = store->streams; stream < store->streams + STREAMS; stream++) {
        const struct segment *segment = stream->segment;
        if (segment && segment->record.fill <= fill &&
            saturating_sub(segment_capacity_bytes(segment), segment->record.live_bytes) >=
                dead_bytes)
            close_stream(store, stream);
    }
}

void store_close_streams(struct store *store)
{
    store_close_wasteful_streams(store, FULL_FILL, 0);
}

void streams_seal(struct store *store)
{
    for (struct stream *stream = store->streams; stream < store->streams + STREAMS; stream++) {
        seal(store, stream, false);
        /* Closed, a segment with nothing alive in it can be deleted. */
        if (stream->segment && stream->segment->record.live_bytes == 0)
            close_stream(store, stream);
    }
}

static bool has_failed(const struct store *store, const struct segment *segment)
{
    return segment->hurt ||
           segment_lacking(segment, store->members->writing) != segment->record.incomplete;
}

void streams_leave_failed(struct store *store)
{
    for (struct stream *stream = store->streams; stream < store->streams + STREAMS; stream++)
        if (stream->segment && has_failed(store, stream->segment))
            close_stream(store, stream);
}

unsigned store_stream_for(struct store *store, uint64_t inode)
{
    struct stream *streams = store->streams, *best = NULL;
    for (struct stream *stream = streams; stream < streams + LARGE_STREAMS; stream++) {
        if (stream->owner == inode) {
            best = stream;
            break;
        }
        /* The first free one, so that files copied one after another also lie so. */
        if (!best || (best->owner && (!stream->owner || stream->last_use < best->last_use)))
            best = stream;
    }
    best->owner = inode;
    best->last_use = ++store->stream_clock;
    return (unsigned)(best - streams);
}

void store_stream_done(struct store *store, uint64_t inode)
{
    for (unsigned i = 0; i < LARGE_STREAMS; i++)
        if (store->streams[i].owner == inode)
            store->streams[i].owner = 0;
}

/* The tallest run that the segment and its disks have room for, or 0. */
static unsigned rows_for_next_run(struct store *store, struct stream_rules rules,
                                  const struct segment *segment)
{
    const struct stripe_shape *shape = &segment->record.shape;
    if (segment->record.run_count == MAX_RUNS)
        return 0;
    uint64_t rows = min64(STRIPES_IN_FULL_RUN * shape->rows, segment->row_limit - segment->rows);
    rows = min64(rows, space_rows_left(store, rules, segment));
    /* One row into a new stripe holds less than none; step back to the last that gains. */
    for (unsigned best = 0, lowest = (unsigned)saturating_sub(rows, SECTOR_PARITY);; rows--) {
        struct run_layout run = run_layout(shape, (unsigned)rows);
        best = (unsigned)max64(best, run_capacity(&run));
        if (rows == lowest)
            return best ? run_rows_for(shape, best) : 0;
    }
}

static int open_segment(struct store *store, struct stream *stream, struct stream_rules rules)
{
    struct stripe_shape shape;
    uint8_t slots[MAX_WIDTH];
    unsigned row_limit;
    int result = space_place(store, rules, meta_counters(store->meta)[NEXT_SEGMENT], &shape, slots,
                             &row_limit);
    if (result)
        return result;
    close_stream(store, stream);
    if ((result = segment_create(store, &shape, slots, &stream->segment)) == 0)
        stream->segment->row_limit = row_limit;
    return result;
}

static int open_run(struct store *store, struct stream *stream, struct stream_rules rules)
{
    unsigned rows = stream->segment ? rows_for_next_run(store, rules, stream->segment) : 0;
    if (rows == 0) {
        int result = open_segment(store, stream, rules);
        if (result)
            return result;
        if ((rows = rows_for_next_run(store, rules, stream->segment)) == 0)
            return -ENOSPC;
    }
    struct segment *segment = stream->segment;
    struct run *run = calloc(1, sizeof *run);
    size_t shard_bytes = (size_t)rows * SECTOR_BYTES;
    if (!run || !(run->buffer = buffer_get(store->members->context.buffers,
                                           shard_bytes * segment->record.shape.width))) {
        free(run);
        return -ENOMEM;
    }
    run->view.segment = segment;
    run->disks = segment_disks(segment);
    run->layout = run_layout(&segment->record.shape, rows);
    run->layout.first_row = segment->rows;
    run->layout.first_sector = segment->sectors;
    for_each_bit (slot, run->disks)
        store->filling_bytes[slot] += shard_bytes;
    stream->run = run;
    return 0;
}

int store_append(struct store *store, unsigned index, struct stream_rules rules,
                 const uint8_t *bytes, size_t length, struct extent *extent)
{
    struct stream *stream = &store->streams[index];
    if (stream->segment &&
        (has_failed(store, stream->segment) || segment_disks(stream->segment) & rules.avoid))
        close_stream(store, stream);
    int result = stream->run ? 0 : open_run(store, stream, rules);
    if (result)
        return result;

    struct run *run = stream->run;
    size_t capacity = (size_t)run_capacity(&run->layout) * PAYLOAD_BYTES;
    extent->segment = run->view.segment->record.id;
    extent->position = (uint64_t)run->layout.first_sector * PAYLOAD_BYTES + run->used_bytes;
    extent->length = min64(length, capacity - run->used_bytes);
    for (size_t left = extent->length, step; left; left -= step, bytes += step) {
        size_t skip = run->used_bytes % PAYLOAD_BYTES;
        step = min64(left, PAYLOAD_BYTES - skip);
        /* For memcpy gcc would put an inline copy here, which is slower than the library's. */
        memmove(buffer_sector(run->buffer, run->used_bytes / PAYLOAD_BYTES) + skip, bytes, step);
        run->used_bytes += step;
    }
    meta_touch(store->meta);
    if (run->used_bytes == capacity)
        seal(store, stream, true);
    return 0;
}
