/* recover.c: a read's way around damage: first each row alone, then its whole stripe. */
#include "fs/store/recover.h"

#include <errno.h>

#include "fs/store/image.h"
#include "fs/store/store_private.h"

struct recovery {
    struct piece *piece;
    struct segment_view view;
    bool *bad;
    unsigned first, end; /* the rows of the fetch between which the bad ones lie */
    struct fetch helpers[MAX_WIDTH];
};

static void prepare_helpers(struct store *store, struct recovery *recovery)
{
    const struct piece *piece = recovery->piece;
    unsigned found = 0;
    for (unsigned pass = 0; pass < 2; pass++) {
        for (unsigned column = 0; column < piece->run.width && found < piece->run.data_columns;
             column++) {
            if (column == piece->fetch.column || (recovery->view.incomplete >> column & 1) != pass)
                continue;
            fetch_prepare(store, piece->segment, column, piece->fetch.first_row + recovery->first,
                          recovery->end - recovery->first, &recovery->helpers[column]);
            found += recovery->helpers[column].disk != NULL;
        }
    }
}

static void write_back(const struct recovery *recovery, unsigned index)
{
    const struct piece *piece = recovery->piece;
    unsigned column = piece->fetch.column;
    char name[DISK_NAME_BYTES];
    if (!piece->fetch.sectors ||
        !((recovery->view.writable & ~recovery->view.incomplete) >> column & 1))
        return;
    segment_shard_name(&piece->segment->record, column, name);
    /* If this fails the sector is as bad as it was, and a scrub will find it. */
    (void)disk_finish(disk_start_write(recovery->view.disks[column], name, 0,
                                       piece->fetch.first_row + index,
                                       buffer_sector(piece->own, index), 1),
                      NULL);
}

/* The helpers are not verified: the result carries its own checksum, which vouches for them. */
static int decode_rows(const struct recovery *recovery, const struct sd_plan *plan,
                       const struct buffer *scratch)
{
    const struct piece *piece = recovery->piece;
    struct sector_place place = {piece->segment->record.salt, piece->fetch.column, 0, true};
    for (unsigned index = recovery->first; index < recovery->end; index++) {
        uint8_t *sectors[MAX_WIDTH];
        if (!recovery->bad[index])
            continue;
        for (unsigned column = 0; column < piece->run.width; column++) {
            const uint8_t *read = recovery->helpers[column].sectors;
            sectors[column] =
                read ? (uint8_t *)read + (size_t)(index - recovery->first) * SECTOR_BYTES
                     : buffer_sector(scratch, column);
        }
        sectors[place.column] = buffer_sector(piece->own, index);
        int result = sd_decode(plan, sectors, CODED_BYTES);
        if (result)
            return result;
        place.row = piece->fetch.first_row + index;
        recovery->bad[index] = !sector_prove(sectors[place.column], place);
        if (!recovery->bad[index])
            write_back(recovery, index);
    }
    return 0;
}

static int recover_by_rows(struct store *store, struct recovery *recovery)
{
    const struct piece *piece = recovery->piece;
    struct buffer *scratch =
        buffer_get(store->members->context.buffers, (size_t)piece->run.width * SECTOR_BYTES);
    struct sd_plan *plan = NULL;
    bool erased[MAX_WIDTH];
    struct fetch *helpers[MAX_WIDTH];

    for (unsigned column = 0; column < piece->run.width; column++)
        helpers[column] = &recovery->helpers[column];
    int result = scratch ? fetch_start(store, helpers, piece->run.width) : -ENOMEM;
    for (unsigned column = 0; column < piece->run.width && result == 0; column++) {
        result = fetch_finish(store, &recovery->helpers[column]);
        erased[column] = !recovery->helpers[column].sectors;
    }
    if (result == 0)
        result = sd_plan_new(piece->segment->coder->row, 1, erased, &plan);
    if (result == 0 && sd_plan_knows(plan, piece->fetch.column))
        result = decode_rows(recovery, plan, scratch);
    if (plan)
        sd_plan_free(plan);
    for (unsigned column = 0; column < piece->run.width; column++)
        fetch_release(&recovery->helpers[column]);
    buffer_release(scratch);
    return result;
}

static int take_from_image(struct recovery *recovery, struct image *image)
{
    const struct piece *piece = recovery->piece;
    for (unsigned index = recovery->first; index < recovery->end; index++) {
        unsigned row = piece->fetch.first_row + index - piece->run.first_row;
        if (!recovery->bad[index])
            continue;
        int result = image_solve(image, row % piece->run.stripes);
        if (result)
            return result;
        if (image->unknown[row] >> piece->fetch.column & 1)
            return -EIO;
        memcpy(buffer_sector(piece->own, index), image_sector(image, piece->fetch.column, row),
               SECTOR_BYTES);
    }
    return 0;
}

/* Spares a hopeless read, which the kernel repeats page by page, the whole run each time. */
static bool is_hopeless(const struct recovery *recovery)
{
    const struct run_layout *run = &recovery->piece->run;
    unsigned present = 0;
    for (unsigned column = 0; column < run->width; column++)
        present += recovery->view.disks[column] != NULL;
    return !segment_view_last_resort(&recovery->view, 0) &&
           excess(run->data_columns, present) * (run->rows / run->stripes) > SECTOR_PARITY;
}

static int recover_by_stripes(struct store *store, struct recovery *recovery)
{
    const struct segment_view *view = &recovery->view;
    if (is_hopeless(recovery))
        return -EIO;
    mutex_lock(&store->whole_run_lock); /* one at a time, as a run is large */
    struct image *image = image_start(view, &recovery->piece->run, 0);
    int result = image ? image_finish(image) : -ENOMEM;
    if (result == 0)
        result = take_from_image(recovery, image);
    for_each_bit (column, result ? 0 : view->writable & ~view->incomplete & ~image->unread) {
        unsigned count;
        (void)disk_finish(image_start_mend(image, column, 0, &count), NULL); /* as in write_back */
    }
    image_free(image);
    mutex_unlock(&store->whole_run_lock);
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

/* A shard that cannot even be opened protects nothing. What was read ahead may predate a repair,
 * and an active segment's columns are for its writes to judge. */
static void note_absent_shard(struct store *store, const struct recovery *recovery)
{
    const struct fetch *fetch = &recovery->piece->fetch;
    struct segment *segment = recovery->piece->segment;
    uint32_t expected = recovery->view.writable & ~recovery->view.incomplete;
    if (fetch->sectors || fetch->ahead || segment->active || !(expected >> fetch->column & 1) ||
        fetch->disk != recovery->view.disks[fetch->column] || disk_is_shunned(fetch->disk))
        return;
    segment->record.incomplete |= 1U << fetch->column;
    segment_changed(store, segment);
}

int recover_piece(struct store *store, struct piece *piece, bool *bad, bool *met_damage)
{
    const struct fetch *fetch = &piece->fetch;
    struct recovery recovery = {piece, .bad = bad, .first = fetch->rows};
    unsigned bad_count = 0;
    piece->own = buffer_get(store->members->context.buffers, (size_t)fetch->rows * SECTOR_BYTES);
    if (!piece->own)
        return -ENOMEM;
    if (fetch->sectors)
        memcpy(piece->own->bytes, fetch->sectors, (size_t)fetch->rows * SECTOR_BYTES);
    piece->sectors = piece->own->bytes;
    for (unsigned index = 0; index < fetch->rows; index++) {
        recovery.first = bad[index] && !bad_count ? index : recovery.first;
        recovery.end = bad[index] ? index + 1 : recovery.end;
        bad_count += bad[index];
    }

    mutex_lock(store->lock);
    segment_view_open(store, piece->segment, &recovery.view);
    note_absent_shard(store, &recovery);
    prepare_helpers(store, &recovery);
    mutex_unlock(store->lock);
    if (fetch->disk && !(recovery.view.incomplete >> fetch->column & 1)) {
        disk_count_bad_sectors(fetch->disk,
                               (unsigned)excess(bad_count, fetch->reply.unreadable_sectors));
        *met_damage = true;
    }

    int result = recover_by_rows(store, &recovery);
    if (result == 0 && memchr(bad, true, fetch->rows)) {
        result = recover_by_stripes(store, &recovery);
        *met_damage = true;
    }
    if (result == -EIO)
        note_loss(store, piece->segment);
    segment_view_close(&recovery.view);
    return result;
}
