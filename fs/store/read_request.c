/* read_request.c: splits a read into pieces, and verifies each sector of them. */
#include "fs/store/read_request.h"

#include <assert.h>
#include <errno.h>

#include "fs/store/recover.h"
#include "fs/store/runs.h"
#include "fs/store/segment_private.h"
#include "fs/store/store_private.h"

enum {
    SEGMENT_OF_ZEROS = 0
};

static_assert(READ_REQUEST_MAX_BYTES / PAYLOAD_BYTES + 2 * READ_REQUEST_PIECES <=
                  READ_REQUEST_VECTORS,
              "a piece needs a vector for each sector that it touches");

/* This is not const, so that it takes no room in the program's file. */
static uint8_t zeros[READ_REQUEST_MAX_BYTES];

/* ---- Planning ---- */

void read_request_begin(struct read_request *request, struct store *store)
{
    request->store = store;
    request->length = 0;
    request->piece_count = 0;
    request->met_damage = false;
}

/* The bytes that a run has so far never change, so they can be used where they are. */
static int plan_from_memory(const struct run_payload *run, uint64_t position, struct piece *piece)
{
    uint64_t offset = position - (uint64_t)run->first_sector * PAYLOAD_BYTES;
    if (offset >= run->length)
        return -EIO;
    piece->length = min64(piece->length, run->length - offset);
    piece->held = buffer_hold(run->sectors);
    piece->sectors = buffer_sector(run->sectors, offset / PAYLOAD_BYTES);
    return 0;
}

/* Shortens a piece to what lies together at `position`, and holds what it will be read from. */
static int plan_piece(struct store *store, struct segment *segment, uint64_t position,
                      enum read_route route, struct piece *piece)
{
    piece->skip = position % PAYLOAD_BYTES;
    struct run_payload run;
    if (runs_find(store, segment, position / PAYLOAD_BYTES, &run))
        return plan_from_memory(&run, position, piece);

    struct stretch stretch;
    if (!shard_find_stretch(segment, position, piece->length, &stretch))
        return -EIO;
    piece->length = stretch.length;
    piece->run = stretch.run;
    piece->segment = segment;
    segment_hold(segment);
    fetch_prepare(store, stretch.rows, route, &piece->fetch);
    return 0;
}

static bool has_room_for_piece(const struct read_request *request)
{
    return request->piece_count < READ_REQUEST_PIECES;
}

/* Clears the next piece, which is not part of the request until keep_piece. */
static struct piece *draft_piece(struct read_request *request, uint64_t length)
{
    struct piece *piece = &request->pieces[request->piece_count];
    *piece = (struct piece){.length = length};
    return piece;
}

static void keep_piece(struct read_request *request, const struct piece *piece)
{
    request->length += piece->length;
    request->piece_count++;
}

static void add_zeros(struct read_request *request, uint64_t length)
{
    if (length == 0 || !has_room_for_piece(request))
        return;
    const struct piece *piece = draft_piece(request, length);
    keep_piece(request, piece);
}

static int add_range(struct read_request *request, struct segment *segment, uint64_t position,
                     uint64_t length, enum read_route route)
{
    read_ahead_follow(request->store, segment, position, length, route);
    while (length > 0 && has_room_for_piece(request)) {
        struct piece *piece = draft_piece(request, length);
        TRY(plan_piece(request->store, segment, position, route, piece));
        keep_piece(request, piece);
        position += piece->length;
        length -= piece->length;
    }
    return 0;
}

static int add_extent(struct read_request *request, const struct extent *extent, uint64_t skip,
                      uint64_t length)
{
    struct segment *segment;
    TRY(segment_get_named(request->store, extent->segment, &segment));
    int result =
        add_range(request, segment, extent->position + skip, length, shard_route_for(extent));
    segment_put(segment);
    return result;
}

ssize_t read_request_add(struct read_request *request, const struct extent *extent, uint64_t skip,
                         uint64_t length)
{
    size_t length_before = request->length;
    length = min64(length, READ_REQUEST_MAX_BYTES - length_before);
    if (extent->segment == SEGMENT_OF_ZEROS)
        add_zeros(request, length);
    else
        TRY(add_extent(request, extent, skip, length));
    return (ssize_t)(request->length - length_before);
}

/* ---- Reading ---- */

static bool is_all_good(const struct fetch *fetch)
{
    if (!fetch->sectors)
        return false;
    for (unsigned index = 0; index < fetch->rows.count; index++)
        if (!sector_is_good(fetch_sector(fetch, index), fetch_data_address(fetch, index)))
            return false;
    return true;
}

static int verify_piece(struct read_request *request, struct piece *piece)
{
    struct store *store = request->store;
    struct fetch *fetch = &piece->fetch;
    if (fetch->state == FETCH_PENDING)
        (void)disk_await(fetch->request, WAIT_UNTIL_LATE); /* if it is late it stays pending */
    TRY(fetch_poll(store, fetch));
    if (is_all_good(fetch)) {
        piece->sectors = fetch->sectors;
        return 0;
    }

    piece->held = buffer_get(store->buffers, sector_bytes(fetch->rows.count));
    if (!piece->held)
        return -ENOMEM;
    piece->sectors = piece->held->bytes;
    return recover_fetch(store, piece->segment, &piece->run, fetch, piece->held,
                         &request->met_damage);
}

int read_request_execute(struct read_request *request)
{
    ASSERT(!holds_pool_lock(request->store));
    struct fetch *fetches[READ_REQUEST_PIECES];
    for (size_t i = 0; i < request->piece_count; i++)
        fetches[i] = &request->pieces[i].fetch;
    TRY(fetch_start(request->store, fetches, request->piece_count));
    for (size_t i = 0; i < request->piece_count; i++)
        if (request->pieces[i].segment)
            TRY(verify_piece(request, &request->pieces[i]));
    return 0;
}

/* ---- Handing over the bytes ---- */

/* A checksum lies between the payloads of two sectors, so each sector needs a vector of its own.
 * Returns how many it used. */
static size_t piece_vectors(const struct piece *piece, struct iovec *out)
{
    if (!piece->sectors) {
        out[0] = (struct iovec){.iov_base = zeros, .iov_len = piece->length};
        return 1;
    }
    size_t count = 0;
    size_t skip = piece->skip;
    size_t left = piece->length;
    while (left > 0) {
        const uint8_t *sector = piece->sectors + sector_bytes(count);
        size_t step = min64(left, PAYLOAD_BYTES - skip);
        out[count] = (struct iovec){.iov_base = (void *)(sector + skip), .iov_len = step};
        count++;
        left -= step;
        skip = 0;
    }
    return count;
}

size_t read_request_vectors(const struct read_request *request,
                            struct iovec out[READ_REQUEST_VECTORS])
{
    size_t count = 0;
    for (size_t i = 0; i < request->piece_count; i++)
        count += piece_vectors(&request->pieces[i], out + count);
    return count;
}

void read_request_copy(const struct read_request *request, uint8_t *out)
{
    struct iovec vectors[READ_REQUEST_VECTORS];
    size_t count = read_request_vectors(request, vectors);
    for (size_t i = 0; i < count; i++) {
        memcpy(out, vectors[i].iov_base, vectors[i].iov_len);
        out += vectors[i].iov_len;
    }
}

void read_request_end(struct read_request *request)
{
    for (size_t i = 0; i < request->piece_count; i++) {
        struct piece *piece = &request->pieces[i];
        fetch_release(&piece->fetch);
        buffer_release(piece->held);
        segment_put(piece->segment);
    }
    request->length = 0;
    request->piece_count = 0;
}
