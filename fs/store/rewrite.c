/* rewrite.c: writes shard sectors again that a drive could not read, which makes it replace them.
 */
#include <errno.h>

#include "fs/store/run_image.h"
#include "fs/store/store_private.h"

/* A bad sector can be the very thing that made its disk late, so such a disk is rewritten too. */
static uint32_t rewritable_columns(const struct segment_view *view)
{
    uint32_t columns = view->writable;
    for (unsigned column = 0; column < view->segment->record.shape.width; column++)
        if (view->disks[column] && disk_health(view->disks[column]).write_error == -ETIMEDOUT)
            columns |= 1U << column;
    return columns & ~view->incomplete;
}

/* What cannot be rewritten now stays as bad as it was. The next read of it asks again. */
static void rewrite_run(const struct segment_view *view, const struct run_layout *run,
                        unsigned column)
{
    struct run_image *image = run_image_start(view, run, DISK_SCRUB | DISK_BACKGROUND);
    int result = image ? run_image_finish(image, ~(1U << column)) : -ENOMEM;
    for (unsigned stripe = 0; stripe < run->stripes && result == 0; stripe++)
        result = run_image_solve(image, stripe);
    for_each_bit (index, result ? 0 : rewritable_columns(view) & ~image->unread & ~image->late) {
        unsigned count;
        (void)run_image_repair_durably(image, index, 0, &count);
    }
    run_image_free(image);
}

void store_rewrite_sectors(struct store *store, struct disk *disk, const struct disk_range *range)
{
    struct shard_id shard;
    struct segment *segment;
    if (!segment_parse_shard_name(range->name, &shard) ||
        segment_get(store, shard.segment, &segment) != 0)
        return;
    const struct segment_record *record = &segment->record;
    struct run_layout run = {0};
    for (unsigned index = 0; index < segment->written_runs; index++) {
        run_step(record, index, &run);
        if (run.first_row >= range->end || run.first_row + run.rows <= range->first)
            continue;
        if (record->salt != shard.salt || record->state == SEGMENT_DEAD || !store->members->writing)
            break;
        struct segment_view view;
        segment_view_open(store, segment, &view);
        mutex_unlock(store->lock);
        if (view.disks[shard.column] == disk && rewritable_columns(&view) >> shard.column & 1)
            rewrite_run(&view, &run, shard.column);
        segment_view_close(&view);
        mutex_lock(store->lock);
    }
    segment_put(segment);
}
