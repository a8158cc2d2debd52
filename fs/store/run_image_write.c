/* run_image_write.c: writes sectors of a run image to a disk. Only sectors that are known are ever
 * written, so a shard's sector never takes other bytes than it was meant to have. */
#include <errno.h>
#include <limits.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/store/run_image.h"

#define ALL_STRIPES UINT_MAX

/* Which of the known sectors of a column are written. */
struct selection {
    unsigned column;
    unsigned first_row, end_row;
    unsigned stripes; /* a bit for each */
    bool only_bad;
    const struct buffer *already_there; /* sectors that equal these are left out; may be NULL */
};

/* `sectors` is one column as some disk gave it, or NULL. */
static bool has_sector(const struct buffer *sectors, const struct run_image *image, unsigned column,
                       unsigned row)
{
    const uint8_t *right = run_image_sector(image, column, row);
    return sectors && memcmp(buffer_sector(sectors, row), right, SECTOR_BYTES) == 0;
}

static bool is_selected(const struct run_image *image, const struct selection *which, unsigned row)
{
    if (has_bit(image->unknown[row], which->column))
        return false;
    /* The disk that a rescued sector came from may soon be gone. */
    bool is_rescued = has_bit(image->rescued[row], which->column);
    if (!is_rescued && !has_bit(which->stripes, row % image->run.stripes))
        return false;
    if (has_sector(which->already_there, image, which->column, row))
        return false;
    return !which->only_bad || has_bit(image->bad[row], which->column);
}

/* Writes the selected sectors in one request, with a span for each group of adjacent ones. */
static struct disk_request *start_writing(const struct run_image *image,
                                          const struct selection *which, struct disk *disk,
                                          unsigned flags, unsigned *count)
{
    struct disk_span spans[MAX_RUN_ROWS / 2 + 1]; /* at worst, every other row is selected */
    size_t span_count = 0;
    bool in_span = false;
    *count = 0;
    for (unsigned row = which->first_row; row < which->end_row; row++) {
        if (!is_selected(image, which, row)) {
            in_span = false;
            continue;
        }
        if (!in_span) {
            spans[span_count] = (struct disk_span){
                .buffer_offset = sector_bytes(row),
                .file_offset = sector_bytes(image->run.first_row + row),
            };
            span_count++;
            in_span = true;
        }
        spans[span_count - 1].length += SECTOR_BYTES;
        *count += 1;
    }
    if (*count == 0)
        return NULL;

    char name[DISK_NAME_BYTES];
    segment_shard_name(&image->view->segment->record, which->column, name);
    struct disk_call call = {
        .operation = DISK_WRITE,
        .flags = flags,
        .name = name,
        .buffer = image->columns[which->column],
        .spans = spans,
        .span_count = span_count,
    };
    return disk_start(disk, &call);
}

static struct selection sectors_to_repair(const struct run_image *image, unsigned column)
{
    /* Where there was nothing, every known row helps, in whatever stripe. */
    bool was_empty = has_bit(image->unread | image->view->incomplete, column);
    return (struct selection){
        .column = column,
        .end_row = image->run.rows,
        .stripes = was_empty ? ALL_STRIPES : image->whole_stripes,
        .only_bad = true,
    };
}

struct disk_request *run_image_start_repair(const struct run_image *image, unsigned column,
                                            unsigned flags, unsigned *count)
{
    struct selection which = sectors_to_repair(image, column);
    return start_writing(image, &which, image->view->disks[column], flags, count);
}

/* A power cut can spoil a sector that is being written, and one that was not tried may be good. So
 * if there are any, only one row of each stripe is at risk at a time. */
int run_image_repair_durably(const struct run_image *image, unsigned column, unsigned flags,
                             unsigned *count)
{
    struct disk *disk = image->view->disks[column];
    struct disk_call flush = {.operation = DISK_FLUSH, .flags = DISK_REWRITE};
    struct selection which = sectors_to_repair(image, column);
    unsigned step_rows = image->untried[column] > 0 ? image->run.stripes : image->run.rows;
    *count = 0;
    for (unsigned row = 0; row < image->run.rows; row += step_rows) {
        which.first_row = row;
        which.end_row = (unsigned)min64(row + step_rows, image->run.rows);
        unsigned written;
        struct disk_request *write =
            start_writing(image, &which, disk, flags | DISK_REWRITE, &written);
        if (written == 0)
            continue;
        TRY(disk_finish(write, NULL));
        TRY(disk_perform(disk, &flush, NULL));
        *count += written;
    }
    return 0;
}

/* Tells whether some sector of the column was rescued, and is not in `sectors`, which may be NULL.
 */
static bool lacks_rescued(const struct run_image *image, unsigned column,
                          const struct buffer *sectors)
{
    for (unsigned row = 0; row < image->run.rows; row++)
        if (has_bit(image->rescued[row], column) && !has_sector(sectors, image, column, row))
            return true;
    return false;
}

/* Reads what a disk has of the column. Fails if a sector that it may have supplied is unreadable
 * now, since that may be a passing error. */
static int read_own_copy(const struct run_image *image, unsigned column, struct disk *disk,
                         struct buffer **out)
{
    struct disk_reply reply;
    int result = run_image_read_insistently(image, disk, column, &reply);
    if (result)
        return result == -ENOENT ? 0 : result;
    if (reply.unreadable_sectors > 0 && lacks_rescued(image, column, reply.buffer)) {
        buffer_release(reply.buffer);
        return -EIO;
    }
    *out = reply.buffer;
    return 0;
}

int run_image_start_copy(const struct run_image *image, unsigned column, struct disk *disk,
                         struct disk_request **write, unsigned *count)
{
    struct selection all = {.column = column, .end_row = image->run.rows, .stripes = ALL_STRIPES};
    struct buffer *own_copy = NULL;
    *count = 0;
    if (lacks_rescued(image, column, NULL))
        TRY(read_own_copy(image, column, disk, &own_copy));
    all.already_there = own_copy;
    *write = start_writing(image, &all, disk, DISK_CREATE, count);
    buffer_release(own_copy);
    return 0;
}
