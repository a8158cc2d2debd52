/* verify_segment.c: verifies, and perhaps repairs, one segment.
 *
 * 1. Each run is read, decoded and compared, while the next is already being read. Repairs, and
 *    copies to a successor, are started on the way.
 * 2. The disks are flushed. Nothing counts as repaired, or moved, before that.
 * 3. What was found is written into the segment's record and the job's findings (outcome.c).
 *
 * If sectors could not be read, all three are taken again to see whether the rewrite has cured
 * them. The first two steps do their I/O without the pool lock, through a view of the segment. */
#include <errno.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/members/intent.h"
#include "fs/store/run_image.h"
#include "fs/store/shard_read.h"
#include "fs/upkeep/cleaner.h"
#include "fs/upkeep/outcome.h"
#include "fs/upkeep/verify.h"

/* ---- Reading and repairing ---- */

static void finish_write(struct column *column)
{
    if (column->sectors_in_flight == 0)
        return;
    if (disk_finish(column->write, NULL) != 0)
        column->failed = true;
    column->sectors_in_flight = 0;
}

static unsigned count_rows(const struct run_image *image, const uint32_t *rows, unsigned index)
{
    unsigned count = 0;
    for (unsigned row = 0; row < image->run.rows; row++)
        if (has_bit(rows[row], index))
            count++;
    return count;
}

static void start_copy(struct column *column, const struct run_image *image, unsigned index,
                       unsigned bad)
{
    int result = run_image_start_copy(image, index, column->successor, &column->write,
                                      &column->sectors_in_flight);
    if (result)
        column->failed = true;
    column->written_bad += saturating_sub(bad, count_rows(image, image->unknown, index));
}

static void start_repair(struct column *column, const struct run_image *image, unsigned index)
{
    unsigned flags = DISK_CREATE | DISK_REWRITE;
    /* The shard may have been deleted under a descriptor that is still open. */
    if (!column->reopened)
        flags |= DISK_FRESH;
    column->write = run_image_start_repair(image, index, flags, &column->sectors_in_flight);
    if (column->sectors_in_flight)
        column->reopened = true;
    column->written_bad += column->sectors_in_flight;
}

static void repair_durably(struct column *column, const struct run_image *image, unsigned index)
{
    unsigned count;
    if (run_image_repair_durably(image, index, 0, &count) != 0)
        column->failed = true;
    column->written_bad += count;
}

/* Writes what one column of a run needs, given that `bad` of its sectors are wrong. */
static void write_column(struct check *check, const struct run_image *image, unsigned index,
                         unsigned bad)
{
    struct column *column = &check->columns[index];
    finish_write(column);
    if (column->successor) {
        start_copy(column, image, index, bad);
    } else if (bad && has_bit(check->view.writable, index)) {
        if (image->untried[index])
            repair_durably(column, image, index);
        else
            start_repair(column, image, index);
    }
    if (column->sectors_in_flight)
        column->written = true;
}

/* Flags the data sectors of one column that decoding could not recover. */
static void note_lost_sectors(struct check *check, const struct run_image *image, unsigned index)
{
    const struct run_layout *run = &image->run;
    for (unsigned row = 0; row < run->rows; row++) {
        if (has_bit(image->unknown[row], index) && row < run_data_rows(run, index)) {
            check->lost[run->first_sector + run_column_start(run, index) + row] = true;
            check->lost_count++;
        }
    }
}

static void verify_column(struct check *check, const struct run_image *image, unsigned index)
{
    struct column *column = &check->columns[index];
    struct disk *disk = check->view.disks[index];
    unsigned bad = count_rows(image, image->bad, index);
    note_lost_sectors(check, image, index);
    if (has_bit(image->late, index)) {
        column->late = true;
        bad = 0;
    } else if (disk || column->successor) {
        /* Until it is rebuilt, a missing disk is reported as missing, and not as bad sectors. */
        check->counts->checked += image->run.rows;
        column->bad += bad;
        bool read_failed = has_bit(image->unread & ~image->deleted, index);
        column->unseen += read_failed ? image->run.rows : image->unreadable[index];
    }
    if (disk && has_bit(image->unread, index))
        column->unread = true;
    if (count_rows(image, image->rescued, index) > 0)
        column->rescued = true;
    if (disk && !has_bit(check->view.incomplete, index))
        disk_count_bad_sectors(disk, (unsigned)saturating_sub(bad, image->unreadable[index]));
    if (check->repair)
        write_column(check, image, index, bad);
}

static uint32_t moving_columns(const struct check *check, unsigned width)
{
    uint32_t moving = 0;
    for (unsigned index = 0; index < width; index++)
        if (check->columns[index].successor)
            moving |= 1U << index;
    return moving;
}

static int decode_run(const struct check *check, struct run_image *image)
{
    /* A column that is moving is waited for only if the others cannot give it. */
    TRY(run_image_finish(image, moving_columns(check, image->run.width)));
    for (unsigned stripe = 0; stripe < image->run.stripes; stripe++)
        TRY(run_image_solve(image, stripe));
    return 0;
}

/* Called without the pool lock. */
static int verify_run(struct check *check, struct run_image *image)
{
    int result = decode_run(check, image);
    if (result == 0) {
        for (unsigned index = 0; index < image->run.width; index++)
            verify_column(check, image, index);
    } else if (result == -ETIMEDOUT) {
        for_each_bit (index, image->late)
            check->columns[index].late = true;
        check->inconclusive = true;
        result = 0;
    }
    job_advance_paced(check->upkeep, (uint64_t)image->run.rows * image->run.width * SECTOR_BYTES);
    return result;
}

/* Steps `run` on to the run with that index, and starts reading it. Gives NULL without memory. */
static struct run_image *start_run(struct check *check, unsigned index, struct run_layout *run)
{
    run_step(&check->view.segment->record, index, run);
    return run_image_start(&check->view, run,
                           DISK_FRESH | DISK_BACKGROUND | DISK_SCRUB | DISK_PROBE);
}

static int verify_runs(struct check *check, unsigned run_count)
{
    struct pool *pool = check->upkeep->pool;
    struct run_layout run = {0};
    struct run_image *image = run_count ? start_run(check, 0, &run) : NULL;
    int result = 0;
    for (unsigned index = 0; index < run_count && result == 0; index++) {
        mutex_unlock(&pool->locks.pool);
        struct run_image *next = NULL;
        if (index + 1 < run_count)
            next = start_run(check, index + 1, &run);
        result = image ? verify_run(check, image) : -ENOMEM;
        run_image_free(image);
        image = next;
        mutex_lock(&pool->locks.pool);
        if (result == 0)
            result = job_yield(check->upkeep);
    }
    run_image_free(image);
    return result;
}

/* ---- Flushing ---- */

/* Makes the disk's next flush cover a shard that was only read. */
static void include_in_flush(struct check *check, unsigned index, struct disk *disk)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&check->view.segment->record, index, name);
    if (disk_include_in_flush(disk, name, WAIT_UNTIL_LIMIT) != 0)
        check->columns[index].failed = true;
}

static bool needs_flush(const struct check *check, unsigned index)
{
    const struct column *column = &check->columns[index];
    if (column->written || column->successor)
        return true;
    return check->flush_all && has_bit(check->view.writable, index) && !column->late;
}

static struct disk_request *start_flush(struct check *check, unsigned index)
{
    const struct column *column = &check->columns[index];
    if (column->successor) {
        bool is_all_lost = column->bad > 0 && column->written_bad == 0;
        if (!column->written && !is_all_lost)
            include_in_flush(check, index, column->successor);
        return disk_start(column->successor, &(struct disk_call){.operation = DISK_FLUSH});
    }
    if (!column->written && !column->unread)
        include_in_flush(check, index, check->view.disks[index]);
    return disk_start(check->view.disks[index],
                      &(struct disk_call){.operation = DISK_FLUSH, .flags = DISK_REWRITE});
}

/* Called without the pool lock. The disks flush in parallel. */
static void flush_columns(struct check *check, unsigned width)
{
    struct disk_request *flushes[MAX_WIDTH];
    uint32_t flushing = 0;
    for (unsigned index = 0; index < width; index++) {
        finish_write(&check->columns[index]);
        if (needs_flush(check, index)) {
            flushes[index] = start_flush(check, index);
            flushing |= 1U << index;
        }
    }
    for_each_bit (index, flushing)
        if (disk_finish(flushes[index], NULL) != 0)
            check->columns[index].failed = true;
}

/* ---- Reading a copy back ---- */

/* Tells whether the heir can read all that it was sent of a column. */
static bool copy_can_be_read(const struct check *check, unsigned index, unsigned rows)
{
    const struct column *column = &check->columns[index];
    struct disk_call call = {.flags = DISK_FRESH | DISK_SCRUB | DISK_PROBE};
    struct shard_rows unit = {.segment = check->view.segment, .column = index};
    uint64_t unreadable = 0;
    for (unit.first = 0; unit.first < rows; unit.first += UNIT_ROWS) {
        unit.count = (unsigned)min64(UNIT_ROWS, rows - unit.first);
        struct disk_reply reply;
        if (disk_finish(shard_start_read(column->successor, unit, READ_DIRECTLY, call), &reply))
            return false;
        unreadable += reply.unreadable_sectors;
        buffer_release(reply.buffer);
    }
    uint64_t never_sent = saturating_sub(column->bad, column->written_bad);
    return unreadable <= never_sent;
}

/* A write proves nothing on a drive that has ever failed a read, as the old disk of a replacement
 * that is called off often has. Called without the pool lock. */
static void read_copies_back(struct check *check, unsigned width, unsigned rows)
{
    for (unsigned index = 0; index < width; index++) {
        struct column *column = &check->columns[index];
        if (!column->successor || !column->written || column->failed)
            continue;
        if (disk_health(column->successor).errors.read > 0 && !copy_can_be_read(check, index, rows))
            column->failed = true;
    }
}

/* ---- The whole segment ---- */

/* Notes the disks that were late, except one whose column was decoded and moved without it. */
static void record_lateness(const struct check *check, const struct segment *segment,
                            struct findings *findings)
{
    uint64_t late_disks = 0;
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        const struct column *column = &check->columns[index];
        if (column->late && (check->inconclusive || !column->successor))
            late_disks |= bit(segment->record.slots[index]);
    }
    findings->counts.late_disks |= late_disks;
    /* A last resort that has stood in for a late disk must not be retired before that answers. */
    if (check->inconclusive || (late_disks != 0 && check_has_rescued(check)))
        findings->inconclusive = true;
}

/* Counts a fault for each extent that reaches past the segment's end, and one if the extents cannot
 * be read. */
static int check_extents_fit(struct pool *pool, const struct segment *segment, uint64_t *faults)
{
    if (segment->active)
        return 0;
    uint64_t beyond = 0;
    int result = extents_count_beyond(pool->meta, segment->record.id,
                                      (uint64_t)segment->sectors * PAYLOAD_BYTES, &beyond);
    *faults += beyond;
    if (result != -EIO)
        return result;
    *faults += 1;
    return 0;
}

/* Finds the heir of each column that is to move, and holds its disk if it is being written to. */
static void find_heirs(const struct members *members, struct check *check,
                       const struct segment *segment)
{
    uint64_t moving = check->repair && !segment->active ? check->repair->replaced : 0;
    uint64_t taken = segment_disks(segment);
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        struct column *column = &check->columns[index];
        unsigned slot = segment->record.slots[index];
        unsigned heir = intent_heir(&members->root, slot);
        column->heir = NO_SLOT;
        if (!has_bit(moving, slot) || has_bit(taken, heir))
            continue;
        if (has_bit(members->writing, heir))
            column->successor = disk_hold(members->slots[heir].disk);
        else if (!has_bit(check->repair->absent_heirs, heir))
            continue;
        column->heir = heir;
        taken |= bit(heir);
    }
}

/* Takes the three steps. It sets `*loss` only if it gets as far as recording an outcome. */
static int run_check(struct check *check, struct segment *segment, struct findings *findings,
                     enum loss *loss)
{
    struct pool *pool = check->upkeep->pool;
    unsigned width = segment->record.shape.width;
    unsigned rows = segment->written_rows;
    int result = check->lost ? verify_runs(check, segment->written_runs) : -ENOMEM;
    /* Even after an error, the writes that are in flight must be finished. */
    mutex_unlock(&pool->locks.pool);
    flush_columns(check, width);
    if (result == 0)
        read_copies_back(check, width, rows);
    mutex_lock(&pool->locks.pool);

    record_lateness(check, segment, findings);
    if (result || check->inconclusive || segment->record.state == SEGMENT_DEAD)
        return result;
    TRY(check_extents_fit(pool, segment, &findings->faults));
    return outcome_record(check, segment, findings, loss);
}

/* A drive may take a write and still be unable to read the sector. */
static bool should_read_back(const struct check *check, unsigned width)
{
    for (unsigned index = 0; index < width; index++) {
        const struct column *column = &check->columns[index];
        if (column_is_unreadable(column) && column->written_bad > 0 && !column->failed)
            return true;
    }
    return false;
}

static int verify_once(struct upkeep *upkeep, struct segment *segment, const struct repair *repair,
                       struct findings *findings, bool *needs_read_back)
{
    struct pool *pool = upkeep->pool;
    struct sector_counts before = findings->counts;
    uint64_t id = segment->record.id;
    struct check check = {
        .upkeep = upkeep,
        .repair = repair,
        /* Even without repairing, a check may clear the record of earlier damage. */
        .flush_all = repair || segment->record.health != SEGMENT_SOUND,
        .counts = &findings->counts,
        .sectors = segment->sectors,
    };
    segment_view_open(pool->store, segment, &check.view);
    find_heirs(pool->members, &check, segment);
    check.lost = calloc(check.sectors + 1, sizeof *check.lost); /* never of 0 bytes */

    enum loss loss = LOST_NOTHING;
    int result = run_check(&check, segment, findings, &loss);
    *needs_read_back =
        loss == LOST_NOTHING && should_read_back(&check, segment->record.shape.width);

    for (unsigned index = 0; index < segment->record.shape.width; index++)
        disk_release(check.columns[index].successor);
    segment_view_close(&check.view);
    segment_put(segment);
    free(check.lost);

    /* Lost sectors cannot be repaired in place, but moving the live bytes is as good. */
    if (result == 0 && repair && loss == LOST_DEAD_BYTES) {
        result = cleaner_rewrite_one(upkeep, id);
        if (result == 0)
            findings->counts.repaired = before.repaired + (findings->counts.bad - before.bad);
    }
    /* A lack of room, or of disks, does not keep the other segments from being verified. */
    return result == -ENOSPC || result == -EPERM ? 0 : result;
}

/* Verifies the segment again, which counts nothing twice, but takes back the repairs that have not
 * held. `before` has the counts from before the first time. */
static int read_back(struct upkeep *upkeep, uint64_t id, const struct repair *repair,
                     const struct sector_counts *before, struct findings *findings)
{
    struct segment *segment;
    int result = segment_get(upkeep->pool->store, id, &segment);
    if (result)
        return result == -ENOENT ? 0 : result;
    struct sector_counts *counts = &findings->counts;
    struct sector_counts first = *counts;
    bool unused;
    result = verify_once(upkeep, segment, repair, findings, &unused);

    uint64_t bad = first.bad - before->bad;
    uint64_t still_bad = counts->bad - first.bad;
    counts->checked = first.checked;
    counts->bad = before->bad + max64(bad, still_bad);
    counts->repaired = min64(first.repaired, before->repaired + saturating_sub(bad, still_bad));
    return result;
}

int verify_segment(struct upkeep *upkeep, struct segment *segment, const struct repair *repair,
                   struct findings *findings)
{
    uint64_t id = segment->record.id;
    struct sector_counts before = findings->counts;
    bool needs_read_back;
    TRY(verify_once(upkeep, segment, repair, findings, &needs_read_back));
    return needs_read_back ? read_back(upkeep, id, repair, &before, findings) : 0;
}
