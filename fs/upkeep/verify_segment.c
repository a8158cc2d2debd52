/* verify_segment.c: verifies, and perhaps repairs, one segment.
 *
 * 1. Each run is read, decoded and compared, while the next is already being read. Repairs, and
 *    copies to a successor, are started on the way.
 * 2. The disks are flushed. Nothing counts as repaired, or moved, before that.
 * 3. What was found is written into the segment's record and the job's findings.
 *
 * The first two steps do their I/O without the pool lock, through a view of the segment. */
#include <errno.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/pool/state.h"
#include "fs/store/run_image.h"
#include "fs/upkeep/cleaner.h"
#include "fs/upkeep/verify.h"

/* What is known of one column, over all the runs so far. */
struct column {
    struct disk *successor; /* held, if the column is moving there */
    unsigned successor_slot;
    struct disk_request *write; /* in flight, unless `sectors_in_flight` is 0 */
    unsigned sectors_in_flight;
    uint64_t bad;         /* sectors that are wrong on its disk */
    uint64_t written_bad; /* bad sectors that have been written again, but not yet flushed */
    uint64_t untried;     /* bad sectors that were not read, and may in truth be good */
    bool written;         /* a write was started, so its disk must be flushed */
    bool failed;          /* a write or a flush has failed */
    bool reopened;        /* a repair has opened its shard afresh */
    bool unread;          /* its disk is present, but gave only an error for some run */
    bool late;            /* some run of it was not read, so nothing is concluded about it */
};

/* The verification of one segment. */
struct check {
    struct upkeep *upkeep;
    struct segment_view view;
    bool repair;
    bool inconclusive; /* some stripe could not be decoded without a disk that is late */
    /* Flush even the columns that were not written, as any of them may read well from a cache that
     * never reached the disk. */
    bool flush_all;
    struct sector_counts *counts;
    struct column columns[MAX_WIDTH];
    bool *lost; /* a flag for each of the `sectors` data sectors */
    uint64_t lost_count;
    unsigned sectors;
};

/* ---- Reading and repairing ---- */

static void finish_write(struct column *column)
{
    if (column->sectors_in_flight == 0)
        return;
    if (disk_finish(column->write, NULL) != 0)
        column->failed = true;
    column->sectors_in_flight = 0;
}

static void start_copy(struct column *column, const struct run_image *image, unsigned index,
                       unsigned bad)
{
    column->write =
        run_image_start_copy(image, index, column->successor, &column->sectors_in_flight);
    unsigned not_copied = image->run.rows - column->sectors_in_flight;
    column->written_bad += saturating_sub(bad, not_copied);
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

static unsigned count_bad_sectors(const struct run_image *image, unsigned index)
{
    unsigned bad = 0;
    for (unsigned row = 0; row < image->run.rows; row++)
        if (has_bit(image->bad[row], index))
            bad++;
    return bad;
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
    unsigned bad = count_bad_sectors(image, index);
    note_lost_sectors(check, image, index);
    if (has_bit(image->late, index)) {
        column->late = true;
        bad = 0;
    } else if (disk || column->successor) {
        /* Until it is rebuilt, a missing disk is reported as missing, and not as bad sectors. */
        check->counts->checked += image->run.rows;
        column->bad += bad;
        column->untried += image->untried[index];
    }
    if (disk && has_bit(image->unread, index))
        column->unread = true;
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
static void include_in_flush(struct check *check, unsigned index)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&check->view.segment->record, index, name);
    if (disk_include_in_flush(check->view.disks[index], name, WAIT_UNTIL_LIMIT) != 0)
        check->columns[index].failed = true;
}

static bool needs_flush(const struct check *check, unsigned index)
{
    const struct column *column = &check->columns[index];
    if (column->written)
        return true;
    return check->flush_all && has_bit(check->view.writable, index) && !column->late;
}

static struct disk_request *start_flush(struct check *check, unsigned index)
{
    const struct column *column = &check->columns[index];
    if (column->successor)
        return disk_start(column->successor, &(struct disk_call){.operation = DISK_FLUSH});
    if (!column->written && !column->unread)
        include_in_flush(check, index);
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

/* ---- Recording the outcome ---- */

/* Updates the segment's record of where one column is, and whether it is complete. */
static void record_column(const struct check *check, struct segment *segment, unsigned index)
{
    struct pool *pool = check->upkeep->pool;
    const struct column *column = &check->columns[index];
    bool moved = column->successor && !column->failed;
    bool repaired_in_place = check->repair && !column->successor && !column->failed &&
                             !column->late && has_bit(check->view.writable, index);
    bool mostly_bad = saturating_sub(column->bad, column->untried) > segment->rows / 2;
    if (moved)
        segment_move_column(pool->store, segment, index, column->successor_slot);
    if (moved || repaired_in_place)
        segment->record.incomplete &= ~(1U << index);
    else if (column->unread || mostly_bad)
        segment->record.incomplete |= 1U << index;
}

/* Returns how many bad sectors are left. */
static uint64_t record_columns(struct check *check, struct segment *segment)
{
    struct pool *pool = check->upkeep->pool;
    uint64_t left = 0;
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        const struct column *column = &check->columns[index];
        uint64_t repaired = column->failed ? 0 : column->written_bad;
        check->counts->bad += column->bad;
        check->counts->repaired += repaired;
        left += column->bad - repaired;
        /* An active segment may have runs that this check has not seen. */
        if (pool_is_writable(pool) && !segment->active)
            record_column(check, segment, index);
    }
    return left;
}

static bool saw_every_column(const struct check *check, unsigned width)
{
    for (unsigned index = 0; index < width; index++) {
        const struct column *column = &check->columns[index];
        bool answered = check->view.disks[index] && !column->late;
        if (!answered && !column->successor)
            return false;
    }
    return true;
}

/* Tells whether a column that already belongs to a joining disk could not be made sure of. */
static bool joining_disk_lacks(const struct check *check, const struct segment *segment)
{
    struct pool *pool = check->upkeep->pool;
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        const struct column *column = &check->columns[index];
        if ((column->failed || column->late) &&
            pool->members->root.members[segment->record.slots[index]].joining)
            return true;
    }
    return false;
}

enum loss {
    LOST_NOTHING,
    LOST_DEAD_BYTES, /* sectors are beyond recovery, but no file has bytes in them */
    LOST_FILE_BYTES,
};

static void record_health(const struct check *check, struct segment *segment, enum loss loss,
                          uint64_t bad_sectors_left)
{
    struct pool *pool = check->upkeep->pool;
    struct segment_record *record = &segment->record;
    bool saw_all = saw_every_column(check, record->shape.width);
    /* Damage that was known may lie on a disk that is away. */
    bool may_hide_damage = !saw_all && record->health != SEGMENT_SOUND;
    if (loss == LOST_FILE_BYTES)
        record->health = SEGMENT_HAS_LOSS;
    else if (loss == LOST_DEAD_BYTES || bad_sectors_left || may_hide_damage)
        record->health = SEGMENT_NEEDS_REPAIR;
    else
        record->health = SEGMENT_SOUND;
    record->verified_at = saw_all ? host_seconds(pool->host) : 0;
    if (check->repair)
        record->verified_pass = pool->counters[SCRUB_PASS];
    segment_changed(pool->store, segment);
}

static int record_outcome(struct check *check, struct segment *segment, struct findings *findings,
                          enum loss *loss)
{
    struct pool *pool = check->upkeep->pool;
    if (joining_disk_lacks(check, segment))
        findings->successor_lacks = true;
    uint64_t bad_sectors_left = record_columns(check, segment);

    *loss = LOST_NOTHING;
    if (check->lost_count) {
        bool affects_files;
        TRY(damage_add_segment(&findings->damage, pool, segment->record.id, check->lost,
                               check->sectors, &affects_files));
        *loss = affects_files ? LOST_FILE_BYTES : LOST_DEAD_BYTES;
    }
    if (*loss == LOST_FILE_BYTES)
        check->counts->lost += check->lost_count;
    if (pool_is_writable(pool))
        record_health(check, segment, *loss, bad_sectors_left);
    return 0;
}

/* Notes the disks that were late, except one whose column was decoded and moved without it. */
static void record_lateness(const struct check *check, const struct segment *segment,
                            struct findings *findings)
{
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        const struct column *column = &check->columns[index];
        if (column->late && (check->inconclusive || !column->successor))
            findings->counts.late_disks |= bit(segment->record.slots[index]);
    }
    if (check->inconclusive) {
        findings->inconclusive = true;
        findings->successor_lacks = true;
    }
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

/* ---- The whole segment ---- */

/* Holds the successor of each column that can move: one that is being written to, and has no other
 * shard of this segment. */
static void hold_successors(struct pool *pool, struct check *check, const struct segment *segment)
{
    const struct members *members = pool->members;
    if (segment->active)
        return;
    uint64_t eligible = members->writing & ~segment_disks(segment);
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        unsigned slot = members->root.members[segment->record.slots[index]].successor;
        if (slot != NO_SLOT && has_bit(eligible, slot)) {
            check->columns[index].successor = disk_hold(members->slots[slot].disk);
            check->columns[index].successor_slot = slot;
        }
    }
}

/* Takes the three steps. It sets `*loss` only if it gets as far as recording an outcome. */
static int run_check(struct check *check, struct segment *segment, struct findings *findings,
                     enum loss *loss)
{
    struct pool *pool = check->upkeep->pool;
    unsigned width = segment->record.shape.width;
    int result = check->lost ? verify_runs(check, segment->written_runs) : -ENOMEM;
    /* Even after an error, the writes that are in flight must be finished. */
    mutex_unlock(&pool->locks.pool);
    flush_columns(check, width);
    mutex_lock(&pool->locks.pool);

    record_lateness(check, segment, findings);
    if (result || check->inconclusive || segment->record.state == SEGMENT_DEAD)
        return result;
    TRY(check_extents_fit(pool, segment, &findings->faults));
    return record_outcome(check, segment, findings, loss);
}

int verify_segment(struct upkeep *upkeep, struct segment *segment, bool repair,
                   struct findings *findings)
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
    if (repair)
        hold_successors(pool, &check, segment);
    check.lost = calloc(check.sectors + 1, sizeof *check.lost); /* never of 0 bytes */

    enum loss loss = LOST_NOTHING;
    int result = run_check(&check, segment, findings, &loss);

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
    /* A lack of room does not keep the other segments from being verified. */
    return result == -ENOSPC ? 0 : result;
}
