/* run_image_write.c: writes the known sectors of a run image to a disk. */
#include "fs/store/run_image.h"
#include "fs/store/store_private.h"

/* Which known sectors of a column are written. */
struct selection {
    unsigned first_row, end_row, stripes;
    bool only_bad;
};

static struct disk_request *start_writing(const struct run_image *image, unsigned column,
                                          struct disk *disk, unsigned flags, struct selection which,
                                          unsigned *count)
{
    struct disk_span spans[MAX_RUN_ROWS / 2 + 1];
    char name[DISK_NAME_BYTES];
    struct disk_call call = {DISK_WRITE, flags, name, .buffer = image->columns[column],
                             .spans = spans};
    segment_shard_name(&image->view->segment->record, column, name);
    *count = 0;
    for (unsigned row = which.first_row, next = UINT_MAX; row < which.end_row; row++) {
        if (image->unknown[row] >> column & 1 || !(which.stripes >> row % image->run.stripes & 1) ||
            (which.only_bad && !(image->bad[row] >> column & 1)))
            continue;
        if (row != next)
            spans[call.span_count++] =
                (struct disk_span){(size_t)row * SECTOR_BYTES, 0,
                                   (uint64_t)(image->run.first_row + row) * SECTOR_BYTES};
        spans[call.span_count - 1].length += SECTOR_BYTES;
        next = row + 1;
        ++*count;
    }
    return *count ? disk_start(disk, &call) : NULL;
}

static struct selection sectors_to_repair(const struct run_image *image, unsigned column)
{
    /* Where there was nothing, every known row helps, in whatever stripe. */
    bool empty = (image->unread | image->view->incomplete) >> column & 1;
    return (struct selection){0, image->run.rows, empty ? ~0U : image->whole, true};
}

struct disk_request *run_image_start_repair(const struct run_image *image, unsigned column,
                                            unsigned flags, unsigned *count)
{
    return start_writing(image, column, image->view->disks[column], flags,
                         sectors_to_repair(image, column), count);
}

/* A power cut can spoil a sector that is being written, and one that was not tried may be good. So
 * those go to the disk one row of each stripe at a time. */
int run_image_repair_durably(const struct run_image *image, unsigned column, unsigned flags,
                             unsigned *count)
{
    struct disk *disk = image->view->disks[column];
    struct selection which = sectors_to_repair(image, column);
    unsigned step = image->untried[column] ? image->run.stripes : image->run.rows;
    *count = 0;
    for (; which.first_row < image->run.rows; which.first_row += step) {
        unsigned written;
        which.end_row = (unsigned)min64(which.first_row + step, image->run.rows);
        struct disk_request *write =
            start_writing(image, column, disk, flags | DISK_REWRITE, which, &written);
        if (written == 0)
            continue;
        int result = disk_finish(write, NULL);
        if (result == 0)
            result =
                disk_perform(disk, &(struct disk_call){DISK_FLUSH, .flags = DISK_REWRITE}, NULL);
        if (result)
            return result;
        *count += written;
    }
    return 0;
}

struct disk_request *run_image_start_copy(const struct run_image *image, unsigned column,
                                          struct disk *disk, unsigned *count)
{
    struct selection all = {0, image->run.rows, ~0U, false};
    return start_writing(image, column, disk, DISK_CREATE, all, count);
}
