/* read_request.c: cuts a read into pieces, and verifies each sector of them. */
#include "fs/store/read_request.h"

#include <assert.h>
#include <errno.h>

#include "fs/store/recover.h"
#include "fs/store/store_private.h"

#define NEIGHBOURHOOD_BYTES (128 * KIB)
#define SHORT_EXTENT_BYTES (4 * MIB)
#define SMALL_READ_AHEAD_BYTES (2 * MIB)

static_assert(READ_REQUEST_MAX_BYTES / PAYLOAD_BYTES + 2 * READ_REQUEST_PIECES <=
                  READ_REQUEST_VECTORS,
              "a piece needs a vector for each sector that it touches");

/* Not const, so that it takes no room in the program. */
static uint8_t zeros[READ_REQUEST_MAX_BYTES];

/* The rows of one column and unit that hold the start of a range. */
struct stretch {
    struct run_layout run;
    unsigned column, first_row, rows;
    size_t length;
};

static bool find_stretch(const struct segment *segment, uint64_t position, uint64_t length,
                         struct stretch *out)
{
    uint64_t sector = position / PAYLOAD_BYTES, skip = position % PAYLOAD_BYTES;
    unsigned row;
    if (!run_find(&segment->record, sector, &out->run))
        return false;
    run_locate(&out->run, (unsigned)sector - out->run.first_sector, &out->column, &row);
    out->first_row = out->run.first_row + row;
    uint64_t rows =
        min64(run_data_rows(&out->run, out->column) - row, UNIT_ROWS - out->first_row % UNIT_ROWS);
    out->length = min64(length, rows * PAYLOAD_BYTES - skip);
    out->rows = (unsigned)divide_up(skip + out->length, PAYLOAD_BYTES);
    return true;
}

/* A long extent is used whole, and at once. The neighbours of a short one are often wanted much
 * later, and the kernel has room to keep them until then. */
static enum read_route route_for(const struct extent *extent)
{
    return extent->length > SHORT_EXTENT_BYTES ? READ_DIRECTLY : READ_THROUGH_CACHE;
}

static void start_ahead(struct store *store, const struct segment *segment, uint64_t position,
                        uint64_t length, enum read_route route)
{
    struct stretch stretch;
    for (; length && find_stretch(segment, position, length, &stretch); length -= stretch.length) {
        read_ahead_start(store, segment, stretch.column, stretch.first_row, route);
        position += stretch.length;
    }
}

bool store_is_cold(struct store *store)
{
    return atomic_load_explicit(&store->cold, memory_order_relaxed);
}

void store_read_ahead(struct store *store, const struct extent *extent, uint64_t skip,
                      uint64_t length)
{
    struct segment *segment;
    if (segment_get(store, extent->segment, &segment) != 0)
        return;
    start_ahead(store, segment, extent->position + skip, length, route_for(extent));
    segment_put(segment);
}

/* Small files that were copied in together lie together, and are often read back so. */
static void follow_neighbours(struct store *store, const struct segment *segment, uint64_t position,
                              uint64_t length, enum read_route route)
{
    bool follows = segment->record.id == store->last_read_segment &&
                   position + PAYLOAD_BYTES >= store->last_read_end &&
                   position < store->last_read_end + NEIGHBOURHOOD_BYTES;
    store->neighbourly_reads = follows ? store->neighbourly_reads + 1 : 0;
    store->last_read_segment = segment->record.id;
    store->last_read_end = position + length;
    if (store->neighbourly_reads >= 3 && store_is_cold(store))
        start_ahead(store, segment, position, SMALL_READ_AHEAD_BYTES, route);
}

void read_request_begin(struct read_request *reading, struct store *store)
{
    reading->store = store;
    reading->length = reading->piece_count = 0;
    reading->met_damage = false;
}

static int plan_piece(struct store *store, struct segment *segment, uint64_t position,
                      enum read_route route, struct piece *piece)
{
    uint64_t sector = position / PAYLOAD_BYTES;
    const struct run *run = runs_find(store, segment, sector);
    struct stretch stretch;
    piece->skip = position % PAYLOAD_BYTES;
    if (run) {
        /* The bytes that it has so far never change, so they can be used where they are. */
        uint64_t offset = position - (uint64_t)run->layout.first_sector * PAYLOAD_BYTES;
        piece->length = min64(piece->length, saturating_sub(run->used_bytes, offset));
        if (piece->length == 0)
            return -EIO;
        piece->own = buffer_hold(run->buffer);
        piece->sectors = buffer_sector(run->buffer, sector - run->layout.first_sector);
        return 0;
    }
    if (!find_stretch(segment, position, piece->length, &stretch))
        return -EIO;
    piece->length = stretch.length;
    piece->run = stretch.run;
    piece->segment = segment;
    segment->pins++;
    fetch_prepare(store, segment, stretch.column, stretch.first_row, stretch.rows, route,
                  &piece->fetch);
    return 0;
}

ssize_t read_request_add(struct read_request *reading, const struct extent *extent, uint64_t skip,
                         uint64_t length)
{
    uint64_t id = extent->segment, position = extent->position + skip;
    struct segment *segment = NULL;
    uint64_t added = 0;
    int result = id ? segment_get(reading->store, id, &segment) : 0;
    length = min64(length, READ_REQUEST_MAX_BYTES - reading->length);
    if (segment)
        follow_neighbours(reading->store, segment, position, length, route_for(extent));
    while (result == 0 && added < length && reading->piece_count < READ_REQUEST_PIECES) {
        struct piece *piece = &reading->pieces[reading->piece_count];
        *piece = (struct piece){.length = length - added};
        if (segment && (result = plan_piece(reading->store, segment, position + added,
                                            route_for(extent), piece)))
            break;
        added += piece->length;
        reading->piece_count++;
    }
    segment_put(segment);
    reading->length += added;
    return result == -ENOENT ? -EIO : result ? result : (ssize_t)added;
}

static bool is_all_good(const struct piece *piece)
{
    const struct fetch *fetch = &piece->fetch;
    struct sector_address place = {piece->segment->record.salt, fetch->column, fetch->first_row,
                                   true};
    for (unsigned i = 0; i < fetch->rows; i++, place.row++)
        if (!sector_is_good(fetch->sectors + (size_t)i * SECTOR_BYTES, place))
            return false;
    return true;
}

static int verify_piece(struct read_request *reading, struct piece *piece)
{
    struct fetch *fetch = &piece->fetch;
    if (fetch->state == FETCH_PENDING)
        (void)disk_await(fetch->request, WAIT_UNTIL_LATE); /* if it is late it stays pending */
    int result = fetch_poll(reading->store, fetch);
    if (result)
        return result;
    piece->sectors = fetch->sectors;
    if (fetch->sectors && is_all_good(piece))
        return 0;
    return recover_piece(reading->store, piece, &reading->met_damage);
}

int read_request_execute(struct read_request *reading)
{
    struct piece *end = reading->pieces + reading->piece_count;
    struct fetch *fetches[READ_REQUEST_PIECES];
    for (size_t i = 0; i < reading->piece_count; i++)
        fetches[i] = &reading->pieces[i].fetch;
    int result = fetch_start(reading->store, fetches, reading->piece_count);
    for (struct piece *piece = reading->pieces; piece < end && result == 0; piece++)
        if (piece->segment)
            result = verify_piece(reading, piece);
    return result;
}

size_t read_request_vectors(const struct read_request *reading,
                            struct iovec out[READ_REQUEST_VECTORS])
{
    size_t count = 0;
    for (size_t i = 0; i < reading->piece_count; i++) {
        const struct piece *piece = &reading->pieces[i];
        const uint8_t *sector = piece->sectors;
        if (!sector) {
            out[count++] = (struct iovec){zeros, piece->length};
            continue;
        }
        for (size_t left = piece->length, skip = piece->skip; left; sector += SECTOR_BYTES) {
            size_t step = min64(left, PAYLOAD_BYTES - skip);
            out[count++] = (struct iovec){(void *)(sector + skip), step};
            left -= step;
            skip = 0;
        }
    }
    return count;
}

void read_request_copy(const struct read_request *reading, uint8_t *out)
{
    struct iovec vectors[READ_REQUEST_VECTORS];
    size_t count = read_request_vectors(reading, vectors);
    for (size_t i = 0; i < count; out += vectors[i++].iov_len)
        memcpy(out, vectors[i].iov_base, vectors[i].iov_len);
}

void read_request_end(struct read_request *reading)
{
    for (size_t i = 0; i < reading->piece_count; i++) {
        fetch_release(&reading->pieces[i].fetch);
        buffer_release(reading->pieces[i].own);
        segment_put(reading->pieces[i].segment);
    }
    reading->length = reading->piece_count = 0;
}
