/* relocate.c: moves data without the lock, then repoints whichever extents still name it. */
#include "fs/pool/relocate.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pool/contents.h"
#include "fs/store/read_request.h"

enum {
    SPANS_IN_PASS = 65536,
    QUERY_BATCH = 64
};

/* A span is an extent widened over all that overlap it. It keeps the first one's inode and start,
 * to be sorted by. */
struct mover {
    struct pool *pool;
    const struct relocation *how;
    struct extent *spans;
    size_t span_count;
    bool left_some;
    struct buffer *bytes;
    struct read_request reading;
};

/* A part of a span that one reading holds. */
struct chunk {
    const struct extent *span;
    uint64_t position, length;
};

/* Returns 1 if the segment has more than there was room for. */
static int gather(struct mover *mover, struct extent *cursor)
{
    struct extent extents[QUERY_BATCH], *span = NULL;
    while (mover->span_count + QUERY_BATCH <= SPANS_IN_PASS) {
        int count = extents_in_segment(mover->pool->meta, cursor, INT64_MAX, extents, QUERY_BATCH);
        for (int i = 0; i < count; i++) {
            *cursor = extents[i];
            if (span && cursor->position < span->position + span->length)
                span->length =
                    max64(span->length, cursor->position + cursor->length - span->position);
            else
                *(span = &mover->spans[mover->span_count++]) = *cursor;
        }
        if (count < QUERY_BATCH)
            return count < 0 ? count : 0;
    }
    return 1;
}

static int compare_spans(const void *a, const void *b)
{
    const struct extent *x = a, *y = b;
    return x->inode != y->inode ? compare64(x->inode, y->inode) : compare64(x->start, y->start);
}

/* The bytes at `position` of the span's segment now also lie at `copy`. */
static int repoint(struct pool *pool, const struct extent *span, uint64_t position,
                   const struct extent *copy, bool shared)
{
    struct extent extents[QUERY_BATCH],
        cursor = {.segment = span->segment, .position = span->position};
    uint64_t end = position + copy->length;
    for (int count = QUERY_BATCH; count == QUERY_BATCH; cursor = extents[QUERY_BATCH - 1]) {
        if ((count = extents_in_segment(pool->meta, &cursor, end, extents, QUERY_BATCH)) < 0)
            return count;
        for (const struct extent *old = extents; old < extents + count; old++) {
            uint64_t from = max64(position, old->position),
                     to = min64(end, old->position + old->length);
            if (from >= to)
                continue;
            struct extent moved = {old->inode, old->start + (from - old->position), to - from,
                                   copy->segment, copy->position + (from - position)};
            int result = extent_carve(pool, old, moved.start, extent_end(&moved));
            if (result || (result = extent_insert(pool, &moved, true, shared)))
                return result;
        }
        if (count < QUERY_BATCH)
            break;
    }
    return 0;
}

static int write_chunk(struct mover *mover, const struct chunk *chunk, const uint8_t *bytes)
{
    struct pool *pool = mover->pool;
    struct segment *source;
    int result = segment_get(pool->store, chunk->span->segment, &source);
    if (result)
        return result == -ENOENT ? 0 : result;
    for (uint64_t done = 0;
         result == 0 && done < chunk->length && source->record.state != SEGMENT_DEAD;) {
        struct extent copy;
        result = store_append(pool->store, STREAM_CLEANER, mover->how->rules, bytes + done,
                              chunk->length - done, &copy);
        if (result == -ENOSPC && store_land_runs(pool->store)) {
            result = pool->writable ? 0 : -EROFS;
            continue;
        }
        if (result)
            break;
        result = repoint(pool, chunk->span, chunk->position + done, &copy, source->record.shared);
        pool->cleaner_bytes_written += copy.length;
        done += copy.length;
    }
    segment_put(source);
    return result;
}

static int read_chunks(struct mover *mover)
{
    mutex_unlock(&mover->pool->locks.pool);
    int result = read_request_execute(&mover->reading);
    if (result == 0)
        read_request_copy(&mover->reading, mover->bytes->bytes);
    read_request_end(&mover->reading);
    mutex_lock(&mover->pool->locks.pool);
    return result || mover->pool->writable ? result : -EROFS;
}

/* Where the next batch begins. */
struct place {
    size_t span;
    uint64_t done;
};

/* Plans a reading of up to `limit` chunks, and returns how many. */
static int plan_batch(struct mover *mover, struct place *next, struct chunk *chunks, int limit)
{
    int count = 0;
    read_request_begin(&mover->reading, mover->pool->store);
    while (count < limit && next->span < mover->span_count) {
        const struct extent *span = &mover->spans[next->span];
        struct segment *segment;
        /* It may have died, and been deleted, since it was gathered. */
        int result = segment_get(mover->pool->store, span->segment, &segment);
        if (result == 0 && segment->record.state == SEGMENT_DEAD) {
            segment_put(segment); /* its shards go before its record does */
            result = -ENOENT;
        }
        ssize_t added =
            result ? result
                   : read_request_add(&mover->reading, span, next->done, span->length - next->done);
        segment_put(result ? NULL : segment);
        if (added < 0 && result != -ENOENT) {
            read_request_end(&mover->reading);
            return (int)added;
        }
        if (added > 0)
            chunks[count++] = (struct chunk){span, span->position + next->done, (uint64_t)added};
        if (added >= 0 && (next->done += (uint64_t)added) < span->length)
            break;
        *next = (struct place){next->span + 1, 0};
    }
    return count;
}

static int move_spans(struct mover *mover)
{
    struct pool *pool = mover->pool;
    struct place next = {0};
    size_t careful_until = 0;
    int result = 0;
    qsort(mover->spans, mover->span_count, sizeof *mover->spans, compare_spans);
    while (result == 0 && next.span < mover->span_count) {
        struct chunk chunks[READ_REQUEST_PIECES];
        struct place began = next;
        int count =
            plan_batch(mover, &next, chunks, next.span < careful_until ? 1 : READ_REQUEST_PIECES);
        result = count < 0 ? count : read_chunks(mover);
        if (result == -EIO && count > 0) {
            /* Go through them again one by one, so that only damaged files stay behind. */
            mover->left_some |= count == 1;
            careful_until = count == 1 ? careful_until : next.span + 1;
            next = count == 1 ? next : began;
            result = 0;
            continue;
        }
        uint64_t offset = 0;
        for (int i = 0; i < count && result == 0; offset += chunks[i++].length)
            result = write_chunk(mover, &chunks[i], mover->bytes->bytes + offset);
        store_throttle(pool->store);
        if (result == 0 && !mover->how->in_commit)
            result = pool_yield(pool);
    }
    mover->span_count = 0;
    return result;
}

int relocate(struct pool *pool, const uint64_t *segments, size_t count,
             const struct relocation *how)
{
    struct mover mover = {pool, how, malloc(SPANS_IN_PASS * sizeof *mover.spans),
                          .bytes =
                              buffer_get(pool->members->context.buffers, READ_REQUEST_MAX_BYTES)};
    int result = mover.spans && mover.bytes ? 0 : -ENOMEM;
    for (size_t i = 0; i < count && result == 0; i++) {
        struct extent cursor = {.segment = segments[i]};
        while ((result = gather(&mover, &cursor)) > 0 && (result = move_spans(&mover)) == 0)
            continue;
    }
    if (result == 0)
        result = move_spans(&mover);
    buffer_release(mover.bytes);
    free(mover.spans);
    return result == 0 && mover.left_some ? -EIO : result;
}
