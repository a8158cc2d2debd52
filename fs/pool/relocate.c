/* relocate.c: reads data without the pool lock, and appends it to the cleaner's stream. copies.h
 * then points the extents at what was appended. */
#include "fs/pool/relocate.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pool/copies.h"
#include "fs/pool/state.h"
#include "fs/store/read_request.h"

enum {
    MAX_SPANS = 65536,
    QUERY_BATCH = 64
};

/* A span is a range of a segment: one extent, widened over all others that share bytes with it. It
 * keeps the first one's inode and start, to be sorted by. */
struct mover {
    struct pool *pool;
    const struct relocation *how;
    struct copies *copies;
    struct extent *spans;
    size_t span_count;
    bool left_unreadable_data, was_refused;
    struct read_request request;
    struct buffer *bytes; /* what the latest request read */
};

/* How far the move of the spans has come. */
struct progress {
    size_t span;
    uint64_t bytes_of_span;
};

/* A part of a span. */
struct chunk {
    const struct extent *span;
    uint64_t position, length;
};

/* The chunks that one request reads, in order. */
struct batch {
    struct chunk chunks[READ_REQUEST_PIECES];
    size_t count;
};

/* Adds the spans of one segment, from just after `cursor`, which it advances. Sets `*more` if there
 * was no room for them all. */
static int gather_spans(struct mover *mover, struct extent *cursor, bool *more)
{
    struct extent *span = NULL;
    *more = true;
    while (*more && mover->span_count + QUERY_BATCH <= MAX_SPANS) {
        struct extent extents[QUERY_BATCH];
        int count = extents_in_segment(mover->pool->meta, cursor, INT64_MAX, extents, QUERY_BATCH);
        if (count < 0)
            return count;
        for (int i = 0; i < count; i++) {
            const struct extent *extent = &extents[i];
            if (span && extent->position < span->position + span->length) {
                uint64_t end = extent->position + extent->length;
                span->length = max64(span->length, end - span->position);
            } else {
                span = &mover->spans[mover->span_count++];
                *span = *extent;
            }
            *cursor = *extent;
        }
        *more = count == QUERY_BATCH;
    }
    return 0;
}

static int compare_spans(const void *left, const void *right)
{
    const struct extent *a = left;
    const struct extent *b = right;
    if (a->inode != b->inode)
        return compare64(a->inode, b->inode);
    return compare64(a->start, b->start);
}

static int settle(struct mover *mover)
{
    return copies_settle(mover->pool, mover->copies, mover->how->pause, &mover->was_refused);
}

static int copy_from(struct mover *mover, const struct segment *source, const struct chunk *chunk,
                     const uint8_t *bytes)
{
    struct pool *pool = mover->pool;
    uint64_t done = 0;
    while (done < chunk->length && source->record.state != SEGMENT_DEAD) {
        struct extent copy;
        int result = store_append(pool->store, STREAM_CLEANER, mover->how->rules, bytes + done,
                                  chunk->length - done, &copy);
        /* Runs in flight can be counted twice, so there may be room once they have landed. */
        if (result == -ENOSPC && store_land_runs(pool->store)) {
            if (!pool_is_writable(pool))
                return -EROFS;
            continue;
        }
        TRY(result);

        pool->activity.cleaner_bytes_written += copy.length;
        TRY(copies_add(pool, mover->copies, chunk->span, chunk->position + done, &copy));
        done += copy.length;
        if (mover->how->copied)
            mover->how->copied(mover->how->context, copy.length);
        if (copies_are_full(mover->copies))
            TRY(settle(mover));
    }
    return 0;
}

static int write_chunk(struct mover *mover, const struct chunk *chunk, const uint8_t *bytes)
{
    struct segment *source;
    int result = segment_get(mover->pool->store, chunk->span->segment, &source);
    if (result == -ENOENT)
        return 0; /* It was deleted during the read, so nothing names these bytes. */
    TRY(result);
    result = copy_from(mover, source, chunk, bytes);
    segment_put(source);
    return result;
}

static int write_batch(struct mover *mover, const struct batch *batch)
{
    const uint8_t *bytes = mover->bytes->bytes;
    for (size_t i = 0; i < batch->count; i++) {
        TRY(write_chunk(mover, &batch->chunks[i], bytes));
        bytes += batch->chunks[i].length;
    }
    return 0;
}

/* Executes and ends the request. Waits. */
static int read_batch(struct mover *mover)
{
    mutex_unlock(&mover->pool->locks.pool);
    int result = read_request_execute(&mover->request);
    if (result == 0)
        read_request_copy(&mover->request, mover->bytes->bytes);
    read_request_end(&mover->request);
    mutex_lock(&mover->pool->locks.pool);

    TRY(result);
    return pool_is_writable(mover->pool) ? 0 : -EROFS;
}

/* Adds the rest of the next span to the request, and advances `next`. Sets `*request_is_full` if
 * not all of it fitted. */
static int plan_chunk(struct mover *mover, struct progress *next, struct batch *batch,
                      bool *request_is_full)
{
    const struct extent *span = &mover->spans[next->span];
    const struct progress following_span = {.span = next->span + 1};

    /* The segment may have died since the span was gathered. A dead one must not be read even while
     * its record is there, as its shards are deleted first. */
    struct segment *segment;
    int result = segment_get(mover->pool->store, span->segment, &segment);
    if (result == 0 && segment->record.state == SEGMENT_DEAD) {
        segment_put(segment);
        result = -ENOENT;
    }
    if (result == -ENOENT) {
        *next = following_span;
        return 0;
    }
    TRY(result);

    uint64_t done = next->bytes_of_span;
    ssize_t added = read_request_add(&mover->request, span, done, span->length - done);
    segment_put(segment);
    if (added < 0)
        return (int)added;
    if (added > 0)
        batch->chunks[batch->count++] = (struct chunk){
            .span = span, .position = span->position + done, .length = (uint64_t)added};

    next->bytes_of_span += (uint64_t)added;
    *request_is_full = next->bytes_of_span < span->length;
    if (!*request_is_full)
        *next = following_span;
    return 0;
}

/* Begins a request for up to `limit` chunks. After an error there is no request, and no chunk. */
static int plan_batch(struct mover *mover, struct progress *next, size_t limit, struct batch *batch)
{
    bool request_is_full = false;
    batch->count = 0;
    read_request_begin(&mover->request, mover->pool->store);
    while (!request_is_full && batch->count < limit && next->span < mover->span_count) {
        int result = plan_chunk(mover, next, batch, &request_is_full);
        if (result) {
            read_request_end(&mover->request);
            batch->count = 0;
            return result;
        }
    }
    return 0;
}

/* Copies the spans that have been gathered, in the order of their files, and forgets them. */
static int copy_spans(struct mover *mover)
{
    struct progress next = {0};
    size_t singly_until_span = 0;
    qsort(mover->spans, mover->span_count, sizeof *mover->spans, compare_spans);

    while (next.span < mover->span_count) {
        if (mover->how->should_stop && mover->how->should_stop(mover->how->context))
            return -EINTR;
        struct progress batch_start = next;
        struct batch batch;
        size_t limit = next.span < singly_until_span ? 1 : READ_REQUEST_PIECES;
        int result = plan_batch(mover, &next, limit, &batch);
        if (result == 0)
            result = read_batch(mover);

        if (result == -EIO && batch.count > 1) {
            /* Read these again one by one, so that only the damaged files stay behind. */
            singly_until_span = next.span + 1;
            next = batch_start;
            continue;
        }
        if (result == -EIO && batch.count == 1) {
            mover->left_unreadable_data = true;
            continue;
        }

        if (result == 0)
            result = write_batch(mover, &batch);
        store_throttle(mover->pool->store);
        TRY(result);
        TRY(mover->how->pause(mover->pool));
    }
    mover->span_count = 0;
    return 0;
}

/* A crash can leave a segment whose copies no extent came to name. It has nothing to move, and dies
 * only when its record is next saved. */
static int have_saved(struct store *store, uint64_t id)
{
    struct segment *segment;
    int result = segment_get(store, id, &segment);
    if (result)
        return result == -ENOENT ? 0 : result;
    if (segment->record.state == SEGMENT_CLOSED && segment->record.live_bytes == 0)
        segment_changed(store, segment);
    segment_put(segment);
    return 0;
}

static int copy_segments(struct mover *mover, const uint64_t *segments, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        TRY(have_saved(mover->pool->store, segments[i]));
        struct extent cursor = {.segment = segments[i]};
        for (bool more = true; more;) {
            TRY(gather_spans(mover, &cursor, &more));
            if (more) {
                TRY(copy_spans(mover));
                TRY(settle(mover));
            }
        }
    }
    return copy_spans(mover);
}

static int move_segments(struct mover *mover, const uint64_t *segments, size_t count)
{
    int copy_result = copy_segments(mover, segments, count);
    TRY(settle(mover));
    TRY(copy_result);
    if (mover->was_refused)
        return -EPERM;
    return mover->left_unreadable_data ? -EIO : 0;
}

int relocate(struct pool *pool, const uint64_t *segments, size_t count,
             const struct relocation *how)
{
    ASSERT(holds_pool_lock(pool));
    struct mover mover = {.pool = pool, .how = how};
    mover.spans = malloc(MAX_SPANS * sizeof *mover.spans);
    mover.copies = copies_new();
    mover.bytes = buffer_get(pool->members->context.buffers, READ_REQUEST_MAX_BYTES);

    int result = -ENOMEM;
    if (mover.spans && mover.copies && mover.bytes)
        result = move_segments(&mover, segments, count);
    buffer_release(mover.bytes);
    free(mover.copies);
    free(mover.spans);
    return result;
}
