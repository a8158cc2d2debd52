/* streams.c: chooses the segment and the run that appended bytes go to. */
#include "fs/store/streams.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/store/runs.h"
#include "fs/store/segment_private.h"
#include "fs/store/space_private.h"
#include "fs/store/store_private.h"

enum {
    NO_INODE = 0
};

struct stream {
    struct segment *segment; /* it is open and pinned, or NULL */
    unsigned row_limit;      /* the rows that this segment may grow to */
    struct run *run;         /* the one that is filling at the end of the segment, or NULL */

    /* Only the large streams use these. */
    uint64_t inode; /* the file that it is lent to, or NO_INODE */
    uint64_t last_use;
};

struct streams {
    struct stream all[STREAMS];
    uint64_t clock; /* it counts uses, for `last_use` */
};

int streams_new(struct streams **out)
{
    *out = calloc(1, sizeof **out);
    return *out ? 0 : -ENOMEM;
}

void streams_free(struct streams *streams)
{
    free(streams);
}

/* ---- Sealing and closing ---- */

static void seal_run(struct store *store, struct stream *stream)
{
    run_seal(store, stream->run);
    stream->run = NULL;
}

static void close_segment(struct store *store, struct stream *stream)
{
    if (stream->run) {
        seal_run(store, stream);
        runs_wake_coder_thread(store);
    }
    segment_close(store, stream->segment);
    segment_put(stream->segment);
    stream->segment = NULL;
}

static bool is_wasteful(const struct segment *segment, unsigned fill, uint64_t dead_bytes)
{
    uint64_t dead = saturating_sub(segment_capacity_bytes(segment), segment->record.live_bytes);
    return segment->record.fill <= fill && dead >= dead_bytes;
}

void store_close_wasteful_streams(struct store *store, unsigned fill, uint64_t dead_bytes)
{
    ASSERT(holds_pool_lock(store));
    for (unsigned index = 0; index < STREAMS; index++) {
        struct stream *stream = &store->streams->all[index];
        if (stream->segment && is_wasteful(stream->segment, fill, dead_bytes))
            close_segment(store, stream);
    }
}

void store_close_streams(struct store *store)
{
    store_close_wasteful_streams(store, FULL_FILL, 0);
}

void store_close_stream_unless_on(struct store *store, unsigned index, uint64_t disks)
{
    ASSERT(holds_pool_lock(store));
    ASSERT(index < STREAMS);
    struct stream *stream = &store->streams->all[index];
    if (stream->segment && segment_placement(stream->segment).complete != disks)
        close_segment(store, stream);
}

void streams_seal(struct store *store, unsigned index)
{
    ASSERT(holds_pool_lock(store));
    struct stream *stream = &store->streams->all[index];
    if (stream->run)
        seal_run(store, stream);
}

void streams_checkpoint(struct store *store)
{
    ASSERT(holds_both_locks(store));
    for (unsigned index = 0; index < STREAMS; index++) {
        struct stream *stream = &store->streams->all[index];
        if (stream->run)
            seal_run(store, stream);
        /* Only a closed segment can die and be deleted. */
        const struct segment *segment = stream->segment;
        if (segment && segment->record.live_bytes == 0 && segment->expecting == 0)
            close_segment(store, stream);
    }
}

static bool has_lost_a_column(const struct store *store, const struct segment *segment)
{
    return segment->write_failed ||
           segment_lacking(segment, store->members->writing) != segment->record.incomplete;
}

void streams_close_failed(struct store *store)
{
    ASSERT(holds_pool_lock(store));
    for (unsigned index = 0; index < STREAMS; index++) {
        struct stream *stream = &store->streams->all[index];
        if (stream->segment && has_lost_a_column(store, stream->segment))
            close_segment(store, stream);
    }
}

/* ---- Lending the large streams ---- */

static unsigned choose_large_stream(const struct streams *streams, uint64_t inode)
{
    for (unsigned index = 0; index < LARGE_STREAMS; index++)
        if (streams->all[index].inode == inode)
            return index;
    /* The first free one is taken, so that files copied one after another also lie in a row. */
    for (unsigned index = 0; index < LARGE_STREAMS; index++)
        if (streams->all[index].inode == NO_INODE)
            return index;
    unsigned idlest = 0;
    for (unsigned index = 1; index < LARGE_STREAMS; index++)
        if (streams->all[index].last_use < streams->all[idlest].last_use)
            idlest = index;
    return idlest;
}

unsigned store_stream_for(struct store *store, uint64_t inode)
{
    struct streams *streams = store->streams;
    ASSERT(holds_pool_lock(store));
    unsigned index = choose_large_stream(streams, inode);
    streams->clock++;
    streams->all[index].inode = inode;
    streams->all[index].last_use = streams->clock;
    return index;
}

void store_stream_done(struct store *store, uint64_t inode)
{
    ASSERT(holds_pool_lock(store));
    for (unsigned index = 0; index < LARGE_STREAMS; index++)
        if (store->streams->all[index].inode == inode)
            store->streams->all[index].inode = NO_INODE;
}

/* ---- Appending ---- */

/* Returns the height of the run that holds the most data within `most_rows`, or 0 if none holds
 * any. It is not always the tallest, as a row that begins a stripe brings that stripe's parity. */
static unsigned best_run_rows(const struct stripe_shape *shape, unsigned most_rows)
{
    unsigned fewest_rows = (unsigned)saturating_sub(most_rows, SECTOR_PARITY);
    unsigned best_capacity = 0;
    for (unsigned rows = fewest_rows; rows <= most_rows; rows++) {
        struct run_layout run = run_layout(shape, rows);
        best_capacity = (unsigned)max64(best_capacity, run_capacity(&run));
    }
    return best_capacity > 0 ? run_rows_for(shape, best_capacity) : 0;
}

/* Returns the height of the next run in the stream's segment. It is 0 if there is no segment, or no
 * room in it or on its disks. */
static unsigned rows_for_next_run(struct store *store, const struct stream *stream,
                                  struct stream_rules rules)
{
    const struct segment *segment = stream->segment;
    if (!segment || segment->record.run_count == MAX_RUNS)
        return 0;
    const struct stripe_shape *shape = &segment->record.shape;
    uint64_t rows = min64(STRIPES_IN_FULL_RUN * shape->rows, stream->row_limit - segment->rows);
    rows = min64(rows, space_rows_left(store, rules, segment));
    return best_run_rows(shape, (unsigned)rows);
}

/* The stream keeps the segment that it has if there is no room for another. */
static int open_segment(struct store *store, struct stream *stream, struct stream_rules rules)
{
    uint64_t rotation = meta_counters(store->meta)[NEXT_SEGMENT];
    struct segment_plan plan;
    TRY(space_plan_segment(store, rules, rotation, &plan));
    if (stream->segment)
        close_segment(store, stream);
    TRY(segment_create(store, &plan.shape, plan.slots, &stream->segment));
    stream->row_limit = plan.row_limit;
    return 0;
}

static int open_run(struct store *store, struct stream *stream, struct stream_rules rules)
{
    unsigned rows = rows_for_next_run(store, stream, rules);
    if (rows == 0) {
        TRY(open_segment(store, stream, rules));
        rows = rows_for_next_run(store, stream, rules);
    }
    if (rows == 0)
        return -ENOSPC;
    return run_open(store, stream->segment, rows, &stream->run);
}

static bool may_append_to(const struct store *store, const struct segment *segment,
                          struct stream_rules rules)
{
    return !has_lost_a_column(store, segment) && (segment_disks(segment) & rules.avoid) == 0;
}

int store_append(struct store *store, unsigned index, struct stream_rules rules,
                 const uint8_t *bytes, size_t length, struct extent *extent)
{
    ASSERT(holds_pool_lock(store));
    ASSERT(index < STREAMS);
    struct stream *stream = &store->streams->all[index];
    if (stream->segment && !may_append_to(store, stream->segment, rules))
        close_segment(store, stream);
    if (!stream->run)
        TRY(open_run(store, stream, rules));

    run_append(stream->run, bytes, length, extent);
    meta_touch(store->meta);
    if (run_is_full(stream->run)) {
        seal_run(store, stream);
        runs_wake_coder_thread(store);
    }
    return 0;
}
