/* rewrite.c: writes again the shard sectors that a drive could not read, which makes the drive
 * replace them. What cannot be rewritten stays as bad as it was, and the next read asks again. */
#include <errno.h>

#include "fs/store/run_image.h"
#include "fs/store/store_private.h"

/* A bad sector can be the very thing that made its disk late, so such a disk is rewritten too. */
static uint32_t rewritable_columns(const struct segment_view *view)
{
    uint32_t columns = view->writable;
    for (unsigned column = 0; column < view->segment->record.shape.width; column++)
        if (view->disks[column] && disk_health(view->disks[column]).write_error == -ETIMEDOUT)
            columns |= column_bit(column);
    return columns & ~view->incomplete;
}

/* Only `column` is waited for if it is late, as that is the one to be repaired. */
static int solve_image(struct run_image *image, unsigned column)
{
    TRY(run_image_finish(image, ~column_bit(column)));
    for (unsigned stripe = 0; stripe < image->run.stripes; stripe++)
        TRY(run_image_solve(image, stripe));
    return 0;
}

static void repair_image(const struct run_image *image)
{
    for_each_bit (column, rewritable_columns(image->view) & ~image->unread & ~image->late) {
        unsigned count;
        (void)run_image_repair_durably(image, column, 0, &count);
    }
}

/* Repairs every column of a run, for the sake of one. It is called without the pool lock. */
static void repair_run(const struct segment_view *view, const struct run_layout *run,
                       unsigned column)
{
    struct run_image *image = run_image_start(view, run, DISK_SCRUB | DISK_BACKGROUND);
    if (!image)
        return;
    int result = solve_image(image, column);
    if (result == 0)
        repair_image(image);
    run_image_free(image);
}

/* Repairs a run if `disk` still holds that column of it, and may be written. Waits. */
static void rewrite_run(struct store *store, struct segment *segment, const struct run_layout *run,
                        unsigned column, const struct disk *disk)
{
    struct segment_view view;
    segment_view_open(store, segment, &view);
    mutex_unlock(store->pool_lock);
    if (view.disks[column] == disk && has_bit(rewritable_columns(&view), column))
        repair_run(&view, run, column);
    segment_view_close(&view);
    mutex_lock(store->pool_lock);
}

static bool overlaps(const struct run_layout *run, const struct disk_range *range)
{
    return run->first_row < range->end && range->first < run->first_row + run->rows;
}

void store_rewrite_sectors(struct store *store, struct disk *disk, const struct disk_range *range)
{
    ASSERT(holds_pool_lock(store));
    struct shard_id shard;
    if (!segment_parse_shard_name(range->name, &shard))
        return;
    struct segment *segment;
    int result = segment_get(store, shard.segment, &segment);
    if (result)
        return;

    const struct segment_record *record = &segment->record;
    struct run_layout run = {0};
    for (unsigned index = 0; index < segment->written_runs; index++) {
        /* This is asked for each run, as the pool lock is dropped in between. */
        if (record->salt != shard.salt || record->state == SEGMENT_DEAD ||
            store->members->writing == 0)
            break;
        run_step(record, index, &run);
        if (overlaps(&run, range))
            rewrite_run(store, segment, &run, shard.column, disk);
    }
    segment_put(segment);
}
