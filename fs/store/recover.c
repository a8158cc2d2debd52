/* recover.c: a read's way around damage and delay. It tries the cheapest way first:
 *
 * 1. It decodes each row alone, from the same row on the disks that answer promptly.
 * 2. If those disks are too few for any way, it does the same again and waits for the late ones.
 * 3. It reads the whole run, and decodes the stripes of the rows that are still unknown.
 *
 * A sector with a wrong checksum is written back here. One that the drive could not read is left to
 * fs/pool/read_repair.c, which the disk has told of it. */
#include "fs/store/recover.h"

#include <errno.h>

#include "fs/store/run_image.h"
#include "fs/store/segment_private.h"
#include "fs/store/store_private.h"

/* An index counts rows from the first of the wanted fetch. */
struct recovery {
    struct store *store;
    struct segment *segment;
    const struct run_layout *run;
    struct segment_view view;
    bool met_damage;

    struct fetch *wanted;    /* the reader's own fetch */
    unsigned column;         /* that it reads */
    bool took_answer;        /* its good sectors have been copied to `out` */
    struct buffer *out;      /* a sector for each index */
    bool unknown[UNIT_ROWS]; /* by index: `out` does not have that sector yet */

    /* The helpers read the other columns, from index `first` to just before `end`. The one for the
     * wanted column stays all zeros. */
    unsigned first, end;
    struct fetch helpers[MAX_WIDTH];
};

static bool is_recovered(const struct recovery *recovery)
{
    for (unsigned index = 0; index < recovery->wanted->rows.count; index++)
        if (recovery->unknown[index])
            return false;
    return true;
}

static void accept_sector(struct recovery *recovery, unsigned index, const uint8_t *sector)
{
    memcpy(buffer_sector(recovery->out, index), sector, SECTOR_BYTES);
    recovery->unknown[index] = false;
}

/* Returns the columns whose bad sectors a read may write back. */
static uint32_t repairable_columns(const struct segment_view *view)
{
    return view->writable & ~view->incomplete;
}

/* ---- The answer of the wanted column ---- */

/* Tells whether the failure of the whole fetch shows what its shard is like. It needs the pool
 * lock. */
static bool failure_is_current(const struct recovery *recovery)
{
    const struct fetch *wanted = recovery->wanted;
    const struct members *members = recovery->store->members;
    /* What was read ahead may predate a repair, and only its writes judge an active segment. */
    if (wanted->entry || recovery->segment->active)
        return false;
    unsigned slot = recovery->segment->record.slots[recovery->column];
    return has_bit(members->writing, slot) && wanted->disk == members->slots[slot].disk &&
           !disk_health(wanted->disk).released;
}

/* A shard that cannot even be opened protects nothing. */
static void note_absent_shard(const struct recovery *recovery)
{
    struct store *store = recovery->store;
    mutex_lock(store->pool_lock);
    if (failure_is_current(recovery))
        segment_mark_incomplete(store, recovery->segment, recovery->column);
    mutex_unlock(store->pool_lock);
}

/* Copies the good sectors of the wanted fetch, and returns the number of the others. */
static unsigned accept_good_sectors(struct recovery *recovery)
{
    const struct fetch *wanted = recovery->wanted;
    if (!wanted->sectors)
        return wanted->rows.count;
    unsigned bad_count = 0;
    for (unsigned index = 0; index < wanted->rows.count; index++) {
        const uint8_t *sector = fetch_sector(wanted, index);
        if (sector_is_good(sector, fetch_data_address(wanted, index)))
            accept_sector(recovery, index, sector);
        else
            bad_count++;
    }
    return bad_count;
}

/* Once the wanted fetch is answered, takes what is good in it and records what is not. */
static void take_wanted_answer(struct recovery *recovery)
{
    const struct fetch *wanted = recovery->wanted;
    if (recovery->took_answer || wanted->state != FETCH_ANSWERED)
        return;
    recovery->took_answer = true;
    unsigned bad_count = accept_good_sectors(recovery);
    /* An incomplete column is known to lack sectors. */
    if (bad_count == 0 || has_bit(recovery->view.incomplete, recovery->column))
        return;

    if (wanted->sectors) {
        /* The disk has itself counted those that it could not read. */
        unsigned wrong = (unsigned)saturating_sub(bad_count, wanted->unreadable_sectors);
        disk_count_bad_sectors(wanted->disk, wrong);
    } else {
        note_absent_shard(recovery);
    }
    recovery->met_damage = true;
}

/* ---- Row by row ---- */

/* Some row must be unknown. */
static void narrow_to_unknown_rows(struct recovery *recovery)
{
    recovery->first = 0;
    while (!recovery->unknown[recovery->first])
        recovery->first++;
    recovery->end = recovery->wanted->rows.count;
    while (!recovery->unknown[recovery->end - 1])
        recovery->end--;
}

/* Prepares the helpers for some columns. `*needed` counts down the helpers that a row still lacks,
 * and once it is 0 the rest are deferred. */
static void prepare_helpers_in(struct recovery *recovery, uint32_t columns, unsigned *needed)
{
    for_each_bit (column, columns) {
        struct fetch *helper = &recovery->helpers[column];
        struct shard_rows rows = {
            .segment = recovery->segment,
            .column = column,
            .first = recovery->wanted->rows.first + recovery->first,
            .count = recovery->end - recovery->first,
        };
        fetch_prepare(recovery->store, rows, recovery->wanted->route, helper);
        if (*needed == 0)
            fetch_defer(helper);
        else if (helper->state == FETCH_READY || helper->state == FETCH_PENDING)
            *needed -= 1;
    }
}

/* Prepares every other column, but makes ready only as many as a row needs. Those that are complete
 * are chosen first. */
static void prepare_helpers(struct recovery *recovery)
{
    uint32_t others = all_columns(recovery->run->width) & ~column_bit(recovery->column);
    unsigned needed = recovery->run->data_columns;
    mutex_lock(recovery->store->pool_lock);
    prepare_helpers_in(recovery, others & ~recovery->view.incomplete, &needed);
    prepare_helpers_in(recovery, others & recovery->view.incomplete, &needed);
    mutex_unlock(recovery->store->pool_lock);
}

/* Repairs a sector that was read without an error, but had a wrong checksum. */
static void write_back_sector(const struct recovery *recovery, unsigned index)
{
    const struct fetch *wanted = recovery->wanted;
    if (!wanted->sectors || wanted->unreadable_sectors > 0 || disk_is_avoided(wanted->disk) ||
        !has_bit(repairable_columns(&recovery->view), recovery->column))
        return;
    char name[DISK_NAME_BYTES];
    segment_shard_name(&recovery->segment->record, recovery->column, name);
    struct disk_request *write =
        disk_start_write(recovery->view.disks[recovery->column], name, 0,
                         wanted->rows.first + index, buffer_sector(recovery->out, index), 1);
    /* If this fails the sector is as bad as it was, and a scrub will find it. */
    (void)disk_finish_by(write, WAIT_UNTIL_LATE, NULL);
}

/* The helpers are not verified, as the result carries its own checksum, which vouches for them.
 * `scratch` has a sector for each column, to stand in for those that were not read. */
static int decode_row(struct recovery *recovery, unsigned index, const struct sd_plan *plan,
                      const struct buffer *scratch)
{
    uint8_t *sectors[MAX_WIDTH];
    for (unsigned column = 0; column < recovery->run->width; column++) {
        const struct fetch *helper = &recovery->helpers[column];
        /* The codec writes only to sectors that are erased, so the cast is safe. */
        if (helper->sectors)
            sectors[column] = (uint8_t *)fetch_sector(helper, index - recovery->first);
        else
            sectors[column] = buffer_sector(scratch, column);
    }
    uint8_t *decoded = buffer_sector(recovery->out, index);
    sectors[recovery->column] = decoded;
    TRY(sd_decode(plan, sectors, CODED_BYTES));

    bool is_good = sector_prove(decoded, fetch_data_address(recovery->wanted, index));
    if (is_good) {
        recovery->unknown[index] = false;
        write_back_sector(recovery, index);
    }
    return 0;
}

static int apply_row_plan(struct recovery *recovery, const struct sd_plan *plan,
                          const struct buffer *scratch)
{
    if (!sd_plan_knows(plan, recovery->column))
        return 0;
    for (unsigned index = recovery->first; index < recovery->end; index++)
        if (recovery->unknown[index])
            TRY(decode_row(recovery, index, plan, scratch));
    return 0;
}

static int decode_rows(struct recovery *recovery)
{
    unsigned width = recovery->run->width;
    struct buffer *scratch = buffer_get(recovery->store->buffers, sector_bytes(width));
    if (!scratch)
        return -ENOMEM;
    bool erased[MAX_WIDTH];
    for (unsigned column = 0; column < width; column++)
        erased[column] = !recovery->helpers[column].sectors;

    struct sd_plan *plan;
    int result = sd_plan_new(recovery->segment->coder->row, 1, erased, &plan);
    if (result == 0) {
        result = apply_row_plan(recovery, plan, scratch);
        sd_plan_free(plan);
    }
    buffer_release(scratch);
    return result;
}

static struct fetch *fetch_of(struct recovery *recovery, unsigned column)
{
    return column == recovery->column ? recovery->wanted : &recovery->helpers[column];
}

static int start_fetches(struct recovery *recovery)
{
    struct fetch *fetches[MAX_WIDTH];
    for (unsigned column = 0; column < recovery->run->width; column++)
        fetches[column] = fetch_of(recovery, column);
    return fetch_start(recovery->store, fetches, recovery->run->width);
}

/* Where the fetches of a recovery stand. */
struct progress {
    struct disk_request *pending[MAX_WIDTH];
    unsigned pending_count;
    unsigned helpers_with_sectors;
};

static int poll_fetches(struct recovery *recovery, struct progress *out)
{
    out->pending_count = 0;
    out->helpers_with_sectors = 0;
    for (unsigned column = 0; column < recovery->run->width; column++) {
        struct fetch *fetch = fetch_of(recovery, column);
        TRY(fetch_poll(recovery->store, fetch));
        if (fetch->state == FETCH_PENDING) {
            out->pending[out->pending_count] = fetch->request;
            out->pending_count++;
        }
        if (recovery->helpers[column].sectors)
            out->helpers_with_sectors++;
    }
    return 0;
}

/* Takes answers as they come, until the rows have been tried or no further answer is worth waiting
 * for. Success does not mean that all rows are known. Returns -ETIMEDOUT if the wait ran out. */
static int recover_by_rows(struct recovery *recovery, enum disk_wait wait)
{
    unsigned needed = recovery->run->data_columns;
    TRY(start_fetches(recovery));
    for (;;) {
        struct progress progress;
        int result = poll_fetches(recovery, &progress);
        take_wanted_answer(recovery);
        if (result || is_recovered(recovery))
            return result;
        if (progress.helpers_with_sectors >= needed)
            return decode_rows(recovery);
        if (progress.pending_count == 0)
            return 0;

        /* If the wanted column makes up the number, whole stripes can do without the late disks. */
        unsigned columns = progress.helpers_with_sectors + (recovery->wanted->sectors ? 1 : 0);
        bool stripes_may_serve = columns >= needed;
        bool answered = disk_await_any(progress.pending, progress.pending_count,
                                       stripes_may_serve ? WAIT_UNTIL_LATE : wait);
        if (!answered)
            return stripes_may_serve ? 0 : -ETIMEDOUT;
    }
}

static unsigned count_prompt_disks(const struct recovery *recovery)
{
    unsigned count = 0;
    for (unsigned column = 0; column < recovery->run->width; column++) {
        struct disk *disk = recovery->view.disks[column];
        if (disk && !disk_is_avoided(disk))
            count++;
    }
    return count;
}

/* Tries ways 1 and 2. */
static int recover_with_helpers(struct recovery *recovery)
{
    int result = recover_by_rows(recovery, WAIT_UNTIL_LATE);
    if (result && result != -ETIMEDOUT)
        return result;
    if (is_recovered(recovery) || count_prompt_disks(recovery) >= recovery->run->data_columns)
        return 0;
    for (unsigned column = 0; column < recovery->run->width; column++)
        fetch_resume(fetch_of(recovery, column));
    return recover_by_rows(recovery, WAIT_UNTIL_LIMIT);
}

/* ---- By whole stripes ---- */

/* Tells whether so many disks are missing that no stripe can be decoded. The kernel repeats a
 * failed read page by page, and this spares it a read of the whole run each time. */
static bool is_hopeless(const struct recovery *recovery)
{
    const struct run_layout *run = recovery->run;
    unsigned present = 0;
    for (unsigned column = 0; column < run->width; column++)
        if (recovery->view.disks[column])
            present++;
    uint64_t columns_short = saturating_sub(run->data_columns, present);
    unsigned shortest_stripe_rows = run->rows / run->stripes;
    return columns_short * shortest_stripe_rows > SECTOR_PARITY &&
           recovery->view.last_resort_count == 0;
}

/* Decodes the stripes of the unknown rows. Returns -EAGAIN as run_image_try_solve does. */
static int take_from_image(struct recovery *recovery, struct run_image *image)
{
    const struct run_layout *run = recovery->run;
    for (unsigned index = recovery->first; index < recovery->end; index++) {
        if (!recovery->unknown[index])
            continue;
        unsigned row = recovery->wanted->rows.first + index - run->first_row;
        int result = run_image_try_solve(image, row % run->stripes);
        if (result == -ENOMEM)
            return result;
        /* This sector may be known even though the rest of its stripe is not. */
        if (has_bit(image->unknown[row], recovery->column))
            return result ? result : -EIO;
        accept_sector(recovery, index, run_image_sector(image, recovery->column, row));
    }
    return 0;
}

/* Repairs the columns that were read without an error, but had wrong checksums. */
static void write_back_image(const struct run_image *image)
{
    for_each_bit (column, repairable_columns(image->view) & ~image->unread & ~image->late) {
        if (image->unreadable[column] > 0)
            continue;
        unsigned count;
        struct disk_request *write = run_image_start_repair(image, column, 0, &count);
        /* If this fails the sectors are as bad as they were, and a scrub will find them. */
        (void)disk_finish_by(write, WAIT_UNTIL_LATE, NULL);
    }
}

/* Reads the run, and decodes what it can without waiting for late disks. `*out` is to be freed
 * whatever the result. */
static int read_and_try_image(struct recovery *recovery, struct run_image **out)
{
    *out = run_image_start(&recovery->view, recovery->run, DISK_PROBE);
    if (!*out)
        return -ENOMEM;
    TRY(run_image_finish(*out, all_columns(recovery->run->width)));
    return take_from_image(recovery, *out);
}

/* Tries way 3. */
static int recover_by_stripes(struct recovery *recovery)
{
    if (is_hopeless(recovery))
        return recovery->view.unanswered ? -ETIMEDOUT : -EIO;
    recovery->met_damage = true;

    /* A run is large, so readers take turns. But one that must wait holds up no other. */
    struct run_image *image;
    mutex_lock(&recovery->store->whole_run_lock);
    int result = read_and_try_image(recovery, &image);
    mutex_unlock(&recovery->store->whole_run_lock);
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

/* ---- The ways in order ---- */

static int recover(struct recovery *recovery)
{
    take_wanted_answer(recovery);
    if (is_recovered(recovery))
        return 0;
    narrow_to_unknown_rows(recovery);
    prepare_helpers(recovery);
    int result = recover_with_helpers(recovery);
    for (unsigned column = 0; column < recovery->run->width; column++)
        fetch_release(&recovery->helpers[column]);
    if (result || is_recovered(recovery))
        return result;
    return recover_by_stripes(recovery);
}

/* Tells whether more disks are out of reach than parity covers. Then the data has not been seen,
 * and nothing is known about whether it is lost. */
static bool too_many_are_away(const struct segment_view *view)
{
    const struct stripe_shape *shape = &view->segment->record.shape;
    unsigned away = 0;
    for (unsigned column = 0; column < shape->width; column++)
        if (!view->disks[column] || disk_health(view->disks[column]).released)
            away++;
    return away > shape->parity;
}

static void note_loss(struct store *store, struct segment *segment)
{
    mutex_lock(store->pool_lock);
    if (segment->record.health != SEGMENT_HAS_LOSS && store->members->writing != 0) {
        host_report(store->host, EVENT_DAMAGE_FOUND, NULL, "some data is beyond recovery%s",
                    host_advice(store->host, TROUBLE_DATA_LOST));
        segment_mark_loss(store, segment);
    }
    mutex_unlock(store->pool_lock);
}

int recover_fetch(struct store *store, struct segment *segment, const struct run_layout *run,
                  struct fetch *fetch, struct buffer *out, bool *met_damage)
{
    ASSERT(fetch->rows.segment == segment && fetch->rows.count <= UNIT_ROWS);
    struct recovery recovery = {
        .store = store,
        .segment = segment,
        .run = run,
        .wanted = fetch,
        .column = fetch->rows.column,
        .out = out,
    };
    for (unsigned index = 0; index < fetch->rows.count; index++)
        recovery.unknown[index] = true;
    mutex_lock(store->pool_lock);
    segment_view_open(store, segment, &recovery.view);
    mutex_unlock(store->pool_lock);

    int result = recover(&recovery);
    if (result == -EIO && !too_many_are_away(&recovery.view))
        note_loss(store, segment);
    if (result == -EIO || recovery.met_damage)
        *met_damage = true;
    segment_view_close(&recovery.view);
    return result;
}
