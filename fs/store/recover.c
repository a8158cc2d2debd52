/* recover.c: a read's way around damage and delay. It tries the cheapest way first:
 *
 * 1. each row alone, from the disks that answer promptly;
 * 2. if those are too few for any way, each row alone again, waiting for the late disks;
 * 3. the whole stripe.
 *
 * A sector with a wrong checksum is written back here. One that the drive could not read is left to
 * the read_repair, which the disk has told of it. */
#include "fs/store/recover.h"

#include <errno.h>

#include "fs/store/run_image.h"
#include "fs/store/store_private.h"

struct recovery {
    struct store *store;
    struct piece *piece;
    struct segment_view view;
    bool *met_damage;
    bool bad[UNIT_ROWS]; /* for each row of the piece: it is not known yet */
    bool has_own;        /* the answer of the piece's own disk has been taken */
    unsigned first, end; /* the rows of the piece between which the bad ones lie */
    struct fetch helpers[MAX_WIDTH];
};

static bool is_recovered(const struct recovery *recovery)
{
    return !memchr(recovery->bad, true, recovery->piece->fetch.rows);
}

static struct sector_address place_of(const struct recovery *recovery, unsigned index)
{
    const struct piece *piece = recovery->piece;
    return (struct sector_address){piece->segment->record.salt, piece->fetch.column,
                                   piece->fetch.first_row + index, true};
}

/* A shard that cannot even be opened protects nothing. What was read ahead may predate a repair,
 * and an active segment's columns are for its writes to judge. */
static void note_absent_shard(const struct recovery *recovery)
{
    const struct fetch *fetch = &recovery->piece->fetch;
    struct segment *segment = recovery->piece->segment;
    struct store *store = recovery->store;
    mutex_lock(store->lock);
    unsigned slot = segment->record.slots[fetch->column];
    if (!fetch->ahead && !segment->active && store->members->writing & bit(slot) &&
        fetch->disk == store->members->slots[slot].disk && !disk_health(fetch->disk).released) {
        segment->record.incomplete |= 1U << fetch->column;
        segment_changed(store, segment);
    }
    mutex_unlock(store->lock);
}

static void take_own_answer(struct recovery *recovery)
{
    const struct piece *piece = recovery->piece;
    const struct fetch *fetch = &piece->fetch;
    if (recovery->has_own || fetch->state != FETCH_ANSWERED)
        return;
    recovery->has_own = true;
    unsigned bad_count = fetch->rows;
    for (unsigned index = 0; index < fetch->rows && fetch->sectors; index++) {
        const uint8_t *sector = fetch->sectors + (size_t)index * SECTOR_BYTES;
        if (!sector_is_good(sector, place_of(recovery, index)))
            continue;
        memcpy(buffer_sector(piece->own, index), sector, SECTOR_BYTES);
        recovery->bad[index] = false;
        bad_count--;
    }
    if (bad_count == 0 || recovery->view.incomplete >> fetch->column & 1)
        return;
    if (!fetch->sectors)
        note_absent_shard(recovery);
    else
        disk_count_bad_sectors(fetch->disk,
                               (unsigned)saturating_sub(bad_count, fetch->unreadable_sectors));
    *recovery->met_damage = true;
}

/* ---- Row by row ---- */

static void narrow_to_bad_rows(struct recovery *recovery)
{
    recovery->first = 0;
    recovery->end = recovery->piece->fetch.rows;
    while (!recovery->bad[recovery->first])
        recovery->first++;
    while (!recovery->bad[recovery->end - 1])
        recovery->end--;
}

/* Prepares every other column, and makes ready only as many as a row needs. Complete ones go first.
 */
static void prepare_helpers(struct recovery *recovery)
{
    const struct piece *piece = recovery->piece;
    unsigned chosen = 0;
    mutex_lock(recovery->store->lock);
    for (unsigned pass = 0; pass < 2; pass++) {
        for (unsigned column = 0; column < piece->run.width; column++) {
            struct fetch *helper = &recovery->helpers[column];
            if (column == piece->fetch.column || (recovery->view.incomplete >> column & 1) != pass)
                continue;
            fetch_prepare(recovery->store, piece->segment, column,
                          piece->fetch.first_row + recovery->first, recovery->end - recovery->first,
                          piece->fetch.route, helper);
            if (helper->state == FETCH_READY && chosen == piece->run.data_columns)
                helper->state = FETCH_DEFERRED;
            chosen += helper->state == FETCH_READY || helper->state == FETCH_PENDING;
            chosen = (unsigned)min64(chosen, piece->run.data_columns);
        }
    }
    mutex_unlock(recovery->store->lock);
}

static void write_back(const struct recovery *recovery, unsigned index)
{
    const struct piece *piece = recovery->piece;
    const struct fetch *fetch = &piece->fetch;
    char name[DISK_NAME_BYTES];
    if (!fetch->sectors || fetch->unreadable_sectors || disk_is_avoided(fetch->disk) ||
        !((recovery->view.writable & ~recovery->view.incomplete) >> fetch->column & 1))
        return;
    segment_shard_name(&piece->segment->record, fetch->column, name);
    struct disk_request *write =
        disk_start_write(recovery->view.disks[fetch->column], name, 0, fetch->first_row + index,
                         buffer_sector(piece->own, index), 1);
    /* If this fails the sector is as bad as it was, and a scrub will find it. */
    (void)disk_finish_by(write, WAIT_UNTIL_LATE, NULL);
}

/* The helpers are not verified: the result carries its own checksum, which vouches for them. */
static int apply_row_plan(struct recovery *recovery, const struct sd_plan *plan,
                          const struct buffer *scratch)
{
    const struct piece *piece = recovery->piece;
    for (unsigned index = recovery->first; index < recovery->end; index++) {
        uint8_t *sectors[MAX_WIDTH], *decoded = buffer_sector(piece->own, index);
        if (!recovery->bad[index])
            continue;
        for (unsigned column = 0; column < piece->run.width; column++) {
            const uint8_t *read = recovery->helpers[column].sectors;
            sectors[column] =
                read ? (uint8_t *)read + (size_t)(index - recovery->first) * SECTOR_BYTES
                     : buffer_sector(scratch, column);
        }
        sectors[piece->fetch.column] = decoded;
        int result = sd_decode(plan, sectors, CODED_BYTES);
        if (result)
            return result;
        recovery->bad[index] = !sector_prove(decoded, place_of(recovery, index));
        if (!recovery->bad[index])
            write_back(recovery, index);
    }
    return 0;
}

static int decode_rows(struct recovery *recovery)
{
    const struct piece *piece = recovery->piece;
    struct buffer *scratch = buffer_get(recovery->store->members->context.buffers,
                                        (size_t)piece->run.width * SECTOR_BYTES);
    struct sd_plan *plan = NULL;
    bool erased[MAX_WIDTH];
    for (unsigned column = 0; column < piece->run.width; column++)
        erased[column] = !recovery->helpers[column].sectors;
    int result = scratch ? sd_plan_new(piece->segment->coder->row, 1, erased, &plan) : -ENOMEM;
    if (result == 0 && sd_plan_knows(plan, piece->fetch.column))
        result = apply_row_plan(recovery, plan, scratch);
    if (plan)
        sd_plan_free(plan);
    buffer_release(scratch);
    return result;
}

static struct fetch *fetch_of(struct recovery *recovery, unsigned column)
{
    struct fetch *own = &recovery->piece->fetch;
    return column == own->column ? own : &recovery->helpers[column];
}

/* Takes answers as they come, until the rows are known or no further answer would be needed. Gives
 * -ETIMEDOUT if the wait ran out first. */
static int recover_by_rows(struct recovery *recovery, enum disk_wait wait)
{
    const struct run_layout *run = &recovery->piece->run;
    struct fetch *fetches[MAX_WIDTH];
    for (unsigned column = 0; column < run->width; column++)
        fetches[column] = fetch_of(recovery, column);
    int result = fetch_start(recovery->store, fetches, run->width);
    while (result == 0) {
        struct disk_request *pending[MAX_WIDTH];
        unsigned pending_count = 0, helping = 0;
        for (unsigned column = 0; column < run->width && result == 0; column++) {
            result = fetch_poll(recovery->store, fetches[column]);
            if (fetches[column]->state == FETCH_PENDING)
                pending[pending_count++] = fetches[column]->request;
            helping += recovery->helpers[column].sectors != NULL;
        }
        take_own_answer(recovery);
        if (result || is_recovered(recovery))
            return result;
        if (helping >= run->data_columns)
            return decode_rows(recovery);
        /* With its own column there, the stripe has enough to go on without the rest. */
        bool has_enough = helping + (recovery->piece->fetch.sectors != NULL) >= run->data_columns;
        if (pending_count == 0)
            return 0;
        if (!disk_await_any(pending, pending_count, has_enough ? WAIT_UNTIL_LATE : wait))
            return has_enough ? 0 : -ETIMEDOUT;
    }
    return result;
}

static int recover_by_rows_with_late_disks(struct recovery *recovery)
{
    for (unsigned column = 0; column < recovery->piece->run.width; column++)
        if (fetch_of(recovery, column)->state == FETCH_DEFERRED)
            fetch_of(recovery, column)->state = FETCH_READY;
    return recover_by_rows(recovery, WAIT_UNTIL_LIMIT);
}

/* ---- By whole stripes ---- */

/* Spares a hopeless read, which the kernel repeats page by page, the whole run each time. */
static bool are_too_few(const struct recovery *recovery, unsigned columns)
{
    const struct run_layout *run = &recovery->piece->run;
    return saturating_sub(run->data_columns, columns) * (run->rows / run->stripes) > SECTOR_PARITY;
}

static unsigned count_columns(const struct recovery *recovery, bool with_avoided)
{
    unsigned count = 0;
    for (unsigned column = 0; column < recovery->piece->run.width; column++) {
        struct disk *disk = recovery->view.disks[column];
        count += disk && (with_avoided || !disk_is_avoided(disk));
    }
    return count;
}

/* Gives -EAGAIN as run_image_try_solve does. */
static int take_from_image(struct recovery *recovery, struct run_image *image)
{
    const struct piece *piece = recovery->piece;
    for (unsigned index = recovery->first; index < recovery->end; index++) {
        unsigned row = piece->fetch.first_row + index - piece->run.first_row;
        if (!recovery->bad[index])
            continue;
        int result = run_image_try_solve(image, row % piece->run.stripes);
        bool known = !(image->unknown[row] >> piece->fetch.column & 1);
        if (result == -ENOMEM || !known)
            return result ? result : -EIO;
        memcpy(buffer_sector(piece->own, index), run_image_sector(image, piece->fetch.column, row),
               SECTOR_BYTES);
        recovery->bad[index] = false;
    }
    return 0;
}

static void write_back_image(const struct run_image *image)
{
    const struct segment_view *view = image->view;
    for_each_bit (column, view->writable & ~view->incomplete & ~image->unread & ~image->late) {
        unsigned count;
        if (!image->unreadable[column]) /* a failure does no harm, as in write_back */
            (void)disk_finish_by(run_image_start_repair(image, column, 0, &count), WAIT_UNTIL_LATE,
                                 NULL);
    }
}

static int recover_by_stripes(struct recovery *recovery)
{
    const struct segment_view *view = &recovery->view;
    struct mutex *lock = &recovery->store->whole_run_lock;
    if (are_too_few(recovery, count_columns(recovery, true)) && !segment_view_last_resort(view, 0))
        return view->unanswered ? -ETIMEDOUT : -EIO;
    *recovery->met_damage = true;

    /* One at a time, as a run is large. But a reader that must wait holds up no other. */
    mutex_lock(lock);
    struct run_image *image = run_image_start(view, &recovery->piece->run, DISK_PROBE);
    int result = image ? run_image_finish(image, UINT32_MAX) : -ENOMEM;
    if (result == 0)
        result = take_from_image(recovery, image);
    mutex_unlock(lock);
    while (result == -EAGAIN) {
        result = run_image_await(image);
        if (result == 0)
            result = take_from_image(recovery, image);
    }
    if (result == 0)
        write_back_image(image);
    run_image_free(image);
    return result;
}

static void note_loss(struct store *store, struct segment *segment)
{
    mutex_lock(store->lock);
    if (segment->record.health != SEGMENT_HAS_LOSS && store->members->writing) {
        host_report(store->host, EVENT_DAMAGE_FOUND, NULL,
                    "some data is beyond recovery; `sdfs-scrub check` names the files");
        segment->record.health = SEGMENT_HAS_LOSS;
        segment_changed(store, segment);
    }
    mutex_unlock(store->lock);
}

static int recover(struct recovery *recovery)
{
    take_own_answer(recovery);
    if (is_recovered(recovery))
        return 0;
    narrow_to_bad_rows(recovery);
    prepare_helpers(recovery);
    int result = recover_by_rows(recovery, WAIT_UNTIL_LATE);
    if (result == -ETIMEDOUT)
        result = 0;
    if (result == 0 && !is_recovered(recovery) &&
        count_columns(recovery, false) < recovery->piece->run.data_columns)
        result = recover_by_rows_with_late_disks(recovery);
    for (unsigned column = 0; column < recovery->piece->run.width; column++)
        fetch_release(&recovery->helpers[column]);
    return result || is_recovered(recovery) ? result : recover_by_stripes(recovery);
}

int recover_piece(struct store *store, struct piece *piece, bool *met_damage)
{
    struct recovery recovery = {store, piece, .met_damage = met_damage};
    memset(recovery.bad, true, piece->fetch.rows);
    piece->own =
        buffer_get(store->members->context.buffers, (size_t)piece->fetch.rows * SECTOR_BYTES);
    if (!piece->own)
        return -ENOMEM;
    piece->sectors = piece->own->bytes;

    mutex_lock(store->lock);
    segment_view_open(store, piece->segment, &recovery.view);
    mutex_unlock(store->lock);
    int result = recover(&recovery);
    if (result == -EIO) {
        note_loss(store, piece->segment);
        *met_damage = true;
    }
    segment_view_close(&recovery.view);
    return result;
}
