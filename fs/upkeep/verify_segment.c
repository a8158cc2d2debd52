/* verify_segment.c: takes a segment run by run, reading the next while it checks the last. */
#include <errno.h>
#include <stdlib.h>

#include "fs/store/run_image.h"
#include "fs/upkeep/cleaner.h"
#include "fs/upkeep/verify.h"

struct column {
    struct disk *successor; /* held, if the column is moving there */
    unsigned successor_slot;
    struct disk_request *write;
    unsigned writing;          /* the sectors of that request */
    uint64_t bad, written_bad; /* on its disk; and of those, written but not yet flushed */
    uint64_t untried;          /* of the bad ones, which may in truth be good */
    bool failed, reopened, unread, written;
    bool late; /* some run of it was not read, so nothing is concluded about it */
};

struct check {
    struct upkeep *upkeep;
    struct segment_view view;
    bool repair;
    bool inconclusive; /* some stripe could not be decoded without a disk that is late */
    bool flush_all; /* the columns, as any may read well from a cache that never reached the disk */
    struct sector_counts *counts;
    struct column columns[MAX_WIDTH];
    bool *lost; /* a flag for each data sector */
    uint64_t lost_count;
    unsigned sectors;
};

static void finish_write(struct column *column)
{
    if (column->writing && disk_finish(column->write, NULL))
        column->failed = true;
    column->writing = 0;
}

static void start_write(struct check *check, const struct run_image *image, unsigned index,
                        unsigned bad)
{
    struct column *column = &check->columns[index];
    finish_write(column);
    if (column->successor) {
        column->write = run_image_start_copy(image, index, column->successor, &column->writing);
        column->written_bad += saturating_sub(bad, image->run.rows - column->writing);
    } else if (bad && check->view.writable >> index & 1 && image->untried[index]) {
        unsigned count;
        column->failed |= run_image_repair_durably(image, index, 0, &count) != 0;
        column->written_bad += count;
    } else if (bad && check->view.writable >> index & 1) {
        /* The shard may have been deleted under a descriptor that is still open. */
        unsigned flags = DISK_CREATE | DISK_REWRITE | (column->reopened ? 0 : DISK_FRESH);
        column->write = run_image_start_repair(image, index, flags, &column->writing);
        column->reopened |= column->writing > 0;
        column->written_bad += column->writing;
    }
    column->written |= column->writing > 0;
}

static void take_column(struct check *check, const struct run_image *image, unsigned index)
{
    const struct run_layout *run = &image->run;
    struct column *column = &check->columns[index];
    struct disk *disk = check->view.disks[index];
    unsigned bad = 0;
    for (unsigned row = 0; row < run->rows; row++) {
        bad += image->bad[row] >> index & 1;
        if (image->unknown[row] >> index & 1 && row < run_data_rows(run, index)) {
            check->lost[run->first_sector + run_column_start(run, index) + row] = true;
            check->lost_count++;
        }
    }
    if (image->late >> index & 1) {
        column->late = true;
        bad = 0;
    } else if (disk || column->successor) {
        /* A missing disk is reported as that, not as so many bad sectors, until it is rebuilt. */
        check->counts->checked += run->rows;
        column->bad += bad;
        column->untried += image->untried[index];
    }
    column->unread |= disk && image->unread >> index & 1;
    if (disk && !(check->view.incomplete >> index & 1))
        disk_count_bad_sectors(disk, (unsigned)saturating_sub(bad, image->unreadable[index]));
    if (check->repair)
        start_write(check, image, index, bad);
}

/* A column that is moving is waited for only if the others cannot give it. */
static uint32_t moving_columns(const struct check *check, unsigned width)
{
    uint32_t moving = 0;
    for (unsigned index = 0; index < width; index++)
        moving |= check->columns[index].successor ? 1U << index : 0;
    return moving;
}

static int take_run(struct check *check, struct run_image *image)
{
    int result = run_image_finish(image, moving_columns(check, image->run.width));
    for (unsigned stripe = 0; stripe < image->run.stripes && result == 0; stripe++)
        result = run_image_solve(image, stripe);
    for (unsigned index = 0; index < image->run.width && result == 0; index++)
        take_column(check, image, index);
    if (result == -ETIMEDOUT) {
        for_each_bit (index, image->late)
            check->columns[index].late = true;
        check->inconclusive = true;
        result = 0;
    }
    uint64_t bytes = (uint64_t)image->run.rows * image->run.width * SECTOR_BYTES;
    job_advance(check->upkeep, bytes);
    check->upkeep->paced_bytes += bytes;
    return result;
}

static struct run_image *start_run(struct check *check, unsigned index, struct run_layout *run)
{
    run_step(&check->view.segment->record, index, run);
    return run_image_start(&check->view, run,
                           DISK_FRESH | DISK_BACKGROUND | DISK_SCRUB | DISK_PROBE);
}

static int take_runs(struct check *check, unsigned run_count)
{
    struct pool *pool = check->upkeep->pool;
    struct run_layout run = {0};
    struct run_image *image = run_count ? start_run(check, 0, &run) : NULL;
    int result = 0;
    for (unsigned index = 1; index <= run_count && result == 0; index++) {
        mutex_unlock(&pool->locks.pool);
        struct run_image *next = index < run_count ? start_run(check, index, &run) : NULL;
        result = image ? take_run(check, image) : -ENOMEM;
        run_image_free(image);
        image = next;
        mutex_lock(&pool->locks.pool);
        if (result == 0)
            result = job_yield(check->upkeep);
    }
    run_image_free(image);
    return result;
}

static void include_in_flush(struct check *check, unsigned index)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&check->view.segment->record, index, name);
    check->columns[index].failed |=
        disk_include_in_flush(check->view.disks[index], name, WAIT_UNTIL_LIMIT) != 0;
}

/* Nothing counts as repaired, or moved, until it is flushed. */
static void flush_columns(struct check *check, unsigned width)
{
    struct disk_request *flushes[MAX_WIDTH];
    uint32_t flushing = 0;
    for (unsigned index = 0; index < width; index++) {
        struct column *column = &check->columns[index];
        finish_write(column);
        bool is_due = check->flush_all && check->view.writable >> index & 1 && !column->late;
        if (!column->written && !is_due)
            continue;
        if (!column->written && !column->successor && !column->unread)
            include_in_flush(check, index);
        flushing |= 1U << index;
        flushes[index] = disk_start(
            column->successor ? column->successor : check->view.disks[index],
            &(struct disk_call){DISK_FLUSH, .flags = column->successor ? 0 : DISK_REWRITE});
    }
    for_each_bit (index, flushing)
        check->columns[index].failed |= disk_finish(flushes[index], NULL) != 0;
}

/* Returns how many bad sectors are left. */
static uint64_t record_columns(struct check *check, struct segment *segment)
{
    struct pool *pool = check->upkeep->pool;
    struct segment_record *record = &segment->record;
    uint64_t left = 0;
    for (unsigned index = 0; index < record->shape.width; index++) {
        const struct column *column = &check->columns[index];
        uint64_t repaired = column->failed ? 0 : column->written_bad;
        bool moved = column->successor && !column->failed;
        bool rewritten =
            check->repair && !column->failed && !column->late && check->view.writable >> index & 1;
        check->counts->bad += column->bad;
        check->counts->repaired += repaired;
        left += column->bad - repaired;
        if (!pool->writable || segment->active)
            continue;
        if (moved)
            segment_move_column(pool->store, segment, index, column->successor_slot);
        if (moved || (rewritten && !column->successor))
            record->incomplete &= ~(1U << index);
        else if (column->unread || saturating_sub(column->bad, column->untried) > segment->rows / 2)
            record->incomplete |= 1U << index;
    }
    return left;
}

static void find_successors(struct pool *pool, struct check *check, const struct segment *segment)
{
    const struct members *members = pool->members;
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        unsigned slot = members->root.members[segment->record.slots[index]].successor;
        if (slot != NO_SLOT && members->writing & ~segment_disks(segment) & bit(slot) &&
            !segment->active) {
            check->columns[index].successor = disk_hold(members->slots[slot].disk);
            check->columns[index].successor_slot = slot;
        }
    }
}

static bool saw_every_column(const struct check *check, unsigned width)
{
    for (unsigned index = 0; index < width; index++)
        if ((!check->view.disks[index] || check->columns[index].late) &&
            !check->columns[index].successor)
            return false;
    return true;
}

/* Returns 1 if it lost bytes, but none that a file still has. */
static int record_outcome(struct check *check, struct segment *segment, struct findings *findings)
{
    struct pool *pool = check->upkeep->pool;
    for (unsigned index = 0; index < segment->record.shape.width; index++)
        findings->successor_lacks |=
            (check->columns[index].failed || check->columns[index].late) &&
            pool->members->root.members[segment->record.slots[index]].joining;
    uint64_t left = record_columns(check, segment);
    int affected = check->lost_count
                       ? damage_add_segment(&findings->damage, pool, segment->record.id,
                                            check->lost, check->sectors)
                       : 0;
    if (affected < 0)
        return affected;
    check->counts->lost += affected ? check->lost_count : 0;
    if (pool->writable) {
        bool saw_all = saw_every_column(check, segment->record.shape.width);
        /* Damage that was known may lie on a disk that is away. */
        bool damaged =
            left || check->lost_count || (!saw_all && segment->record.health != SEGMENT_SOUND);
        segment->record.health = affected  ? SEGMENT_HAS_LOSS
                                 : damaged ? SEGMENT_NEEDS_REPAIR
                                           : SEGMENT_SOUND;
        segment->record.verified_at = saw_all ? host_seconds(pool->host) : 0;
        segment->record.verified_pass =
            check->repair ? pool->counters[SCRUB_PASS] : segment->record.verified_pass;
        segment_changed(pool->store, segment);
    }
    return check->lost_count && !affected;
}

/* A late disk is reported as that. One whose column was decoded and moved is not missed. */
static void record_lateness(const struct check *check, const struct segment *segment,
                            struct findings *findings)
{
    for (unsigned index = 0; index < segment->record.shape.width; index++) {
        const struct column *column = &check->columns[index];
        if (column->late && (check->inconclusive || !column->successor))
            findings->counts.late_disks |= bit(segment->record.slots[index]);
    }
    findings->inconclusive |= check->inconclusive;
    findings->successor_lacks |= check->inconclusive;
}

static int check_extents_fit(struct pool *pool, const struct segment *segment, uint64_t *faults)
{
    uint64_t beyond = 0;
    int result = segment->active
                     ? 0
                     : extents_count_beyond(pool->meta, segment->record.id,
                                            (uint64_t)segment->sectors * PAYLOAD_BYTES, &beyond);
    *faults += beyond + (result == -EIO);
    return result == -EIO ? 0 : result;
}

int verify_segment(struct upkeep *upkeep, struct segment *segment, bool repair,
                   struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    struct check check = {upkeep, .repair = repair, .counts = &findings->counts,
                          .sectors = segment->sectors};
    struct sector_counts before = findings->counts;
    uint64_t id = segment->record.id;
    unsigned width = segment->record.shape.width;

    segment_view_open(pool->store, segment, &check.view);
    /* A check too may clear a record of damage. */
    check.flush_all = repair || segment->record.health != SEGMENT_SOUND;
    if (repair)
        find_successors(pool, &check, segment);
    check.lost = calloc(check.sectors + 1, sizeof *check.lost);
    int result = check.lost ? take_runs(&check, segment->written_runs) : -ENOMEM;
    mutex_unlock(&pool->locks.pool);
    flush_columns(&check, width);
    mutex_lock(&pool->locks.pool);

    record_lateness(&check, segment, findings);
    if (result == 0 && !check.inconclusive && segment->record.state != SEGMENT_DEAD &&
        (result = check_extents_fit(pool, segment, &findings->faults)) == 0)
        result = record_outcome(&check, segment, findings);
    for (unsigned index = 0; index < width; index++)
        disk_release(check.columns[index].successor);
    segment_view_close(&check.view);
    segment_put(segment);
    free(check.lost);

    if (result == 1 && repair && (result = cleaner_rewrite_one(upkeep, id)) == 0)
        findings->counts.repaired = before.repaired + (findings->counts.bad - before.bad);
    return result == 1 || result == -ENOSPC ? 0 : result;
}
