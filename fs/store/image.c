/* image.c: verifies and decodes a run. Only sectors that have proved themselves are written. */
#include "fs/store/image.h"

#include <errno.h>

#include "fs/store/store_private.h"

static struct disk_request *start_column(const struct image *image, struct disk *disk,
                                         unsigned column, unsigned flags)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&image->view->segment->record, column, name);
    return disk_start(disk,
                      &(struct disk_call){DISK_READ, flags, name,
                                          (uint64_t)image->run.first_row * SECTOR_BYTES,
                                          .length = (uint64_t)image->run.rows * SECTOR_BYTES});
}

struct image *image_start(const struct segment_view *view, const struct run_layout *run,
                          unsigned flags)
{
    struct image *image = calloc(1, sizeof *image);
    if (!image)
        return NULL;
    image->view = view;
    image->run = *run;
    for (unsigned column = 0; column < run->width; column++) {
        if (view->disks[column]) {
            image->reads[column] = start_column(image, view->disks[column], column, flags);
            image->reading |= 1U << column;
        }
    }
    return image;
}

void image_free(struct image *image)
{
    if (!image)
        return;
    for_each_bit (column, image->reading)
        disk_abandon(image->reads[column]);
    for (unsigned column = 0; column < image->run.width; column++)
        buffer_release(image->columns[column]);
    free(image);
}

uint8_t *image_sector(const struct image *image, unsigned column, unsigned row)
{
    return buffer_sector(image->columns[column], row);
}

static struct sector_place place_of(const struct image *image, unsigned column, unsigned row)
{
    return run_place(&image->run, image->view->segment->record.salt, column, row);
}

static struct buffer *new_sectors(const struct image *image, size_t count)
{
    return buffer_get(image->view->store->members->context.buffers, count * SECTOR_BYTES);
}

int image_finish(struct image *image)
{
    for (unsigned column = 0; column < image->run.width; column++) {
        uint32_t flag = 1U << column;
        struct disk_reply reply = {0};
        int result = image->reading & flag ? disk_finish(image->reads[column], &reply) : -ENOENT;
        image->reading &= ~flag;
        image->unread |= result ? flag : 0;
        image->unreadable[column] = reply.unreadable_sectors;
        image->columns[column] = result ? new_sectors(image, image->run.rows) : reply.buffer;
        if (result == -ENOMEM || !image->columns[column])
            return -ENOMEM;
        for (unsigned row = 0; row < image->run.rows; row++)
            if (result ||
                !sector_is_good(image_sector(image, column, row), place_of(image, column, row)))
                image->unknown[row] = image->bad[row] |= flag;
    }
    return 0;
}

/* A disk that was replaced may still hold what nothing else can give. */
static int ask_former_disk(struct image *image, struct disk *disk, unsigned column)
{
    struct disk_reply reply;
    int result = disk_finish(start_column(image, disk, column, 0), &reply);
    for (unsigned row = 0; row < image->run.rows && result == 0; row++) {
        const uint8_t *sector = buffer_sector(reply.buffer, row);
        if (image->unknown[row] >> column & 1 &&
            sector_is_good(sector, place_of(image, column, row))) {
            memcpy(image_sector(image, column, row), sector, SECTOR_BYTES);
            image->unknown[row] &= ~(1U << column);
        }
    }
    buffer_release(reply.buffer);
    return result == -ENOMEM ? result : 0;
}

static int ask_former_disks(struct image *image)
{
    struct disk *disk;
    int result = 0;
    image->asked_former_disks = true;
    for (size_t i = 0; (disk = segment_view_last_resort(image->view, i)); i++)
        for (unsigned column = 0; column < image->run.width && result == 0; column++)
            result = ask_former_disk(image, disk, column);
    return result;
}

struct stripe {
    unsigned rows, count;
    unsigned run_row[MAX_STRIPE_SECTORS];
    uint8_t *sectors[MAX_STRIPE_SECTORS];
    bool erased[MAX_STRIPE_SECTORS], lacks_data;
};

static void gather(const struct image *image, unsigned number, struct stripe *stripe)
{
    const struct run_layout *run = &image->run;
    stripe->rows = run_stripe_rows(run, number);
    stripe->count = 0;
    stripe->lacks_data = false;
    for (unsigned row = number; row < run->rows; row += run->stripes) {
        for (unsigned column = 0; column < run->width; column++, stripe->count++) {
            bool erased = image->unknown[row] >> column & 1;
            stripe->run_row[stripe->count] = row;
            stripe->sectors[stripe->count] = image_sector(image, column, row);
            stripe->erased[stripe->count] = erased;
            stripe->lacks_data |= erased && row < run_data_rows(run, column);
        }
    }
}

static void accept_decoded(struct image *image, const struct stripe *stripe,
                           const struct sd_plan *plan)
{
    bool consistent = true;
    /* Parity has no checksum inside the code, so it is taken only if all the data came out right.
     */
    for (unsigned pass = 0; pass < 2 && consistent; pass++) {
        for (unsigned i = 0; i < stripe->count; i++) {
            unsigned column = i % image->run.width, row = stripe->run_row[i];
            struct sector_place place = place_of(image, column, row);
            if (!stripe->erased[i] || place.is_data != (pass == 0) || !sd_plan_knows(plan, i))
                continue;
            if (!place.is_data)
                sector_sign(stripe->sectors[i], place);
            if (!place.is_data || sector_prove(stripe->sectors[i], place))
                image->unknown[row] &= ~(1U << column);
            else
                consistent = false;
        }
    }
}

static int decode(struct image *image, unsigned number, struct stripe *stripe)
{
    struct sd_plan *plan;
    int result =
        sd_plan_new(image->view->segment->coder->stripe, stripe->rows, stripe->erased, &plan);
    if (result)
        return result;
    if ((result = sd_decode(plan, stripe->sectors, CODED_BYTES)) == 0)
        accept_decoded(image, stripe, plan);
    sd_plan_free(plan);
    gather(image, number, stripe);
    return result;
}

static int check_parity(struct image *image, const struct stripe *stripe)
{
    const struct run_layout *run = &image->run;
    struct buffer *scratch =
        new_sectors(image, stripe->rows * (run->width - run->data_columns) + SECTOR_PARITY);
    uint8_t *sectors[MAX_STRIPE_SECTORS];
    if (!scratch)
        return -ENOMEM;
    for (unsigned i = 0, used = 0; i < stripe->count; i++)
        sectors[i] = stripe->run_row[i] < run_data_rows(run, i % run->width)
                         ? stripe->sectors[i]
                         : buffer_sector(scratch, used++);
    int result = sd_encode(image->view->segment->coder->stripe, stripe->rows, sectors, CODED_BYTES);
    for (unsigned i = 0; i < stripe->count && result == 0; i++) {
        unsigned column = i % run->width, row = stripe->run_row[i];
        if (sectors[i] == stripe->sectors[i] ||
            (!stripe->erased[i] && memcmp(sectors[i], stripe->sectors[i], CODED_BYTES) == 0))
            continue;
        memcpy(stripe->sectors[i], sectors[i], CODED_BYTES);
        sector_sign(stripe->sectors[i], place_of(image, column, row));
        image->bad[row] |= 1U << column;
        image->unknown[row] &= ~(1U << column);
    }
    buffer_release(scratch);
    return result;
}

int image_solve(struct image *image, unsigned number)
{
    struct stripe stripe;
    if (image->solved >> number & 1)
        return 0;
    image->solved |= 1U << number;
    gather(image, number, &stripe);
    int result = stripe.lacks_data ? decode(image, number, &stripe) : 0;
    if (result == 0 && stripe.lacks_data && !image->asked_former_disks &&
        segment_view_last_resort(image->view, 0)) {
        result = ask_former_disks(image);
        gather(image, number, &stripe);
        if (result == 0)
            result = decode(image, number, &stripe);
    }
    if (result == 0 && !stripe.lacks_data && (result = check_parity(image, &stripe)) == 0)
        image->whole |= 1U << number;
    return result;
}

static struct disk_request *start_writing(const struct image *image, unsigned column,
                                          struct disk *disk, unsigned flags, unsigned stripes,
                                          bool only_bad, unsigned *count)
{
    struct disk_span spans[MAX_RUN_ROWS / 2 + 1];
    char name[DISK_NAME_BYTES];
    struct disk_call call = {DISK_WRITE, flags, name, .buffer = image->columns[column],
                             .spans = spans};
    segment_shard_name(&image->view->segment->record, column, name);
    *count = 0;
    for (unsigned row = 0, next = UINT_MAX; row < image->run.rows; row++) {
        if (image->unknown[row] >> column & 1 || !(stripes >> row % image->run.stripes & 1) ||
            (only_bad && !(image->bad[row] >> column & 1)))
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

struct disk_request *image_start_mend(const struct image *image, unsigned column, unsigned flags,
                                      unsigned *count)
{
    /* Where there was nothing, every known row helps, in whatever stripe. */
    bool empty = (image->unread | image->view->incomplete) >> column & 1;
    return start_writing(image, column, image->view->disks[column], flags,
                         empty ? ~0U : image->whole, true, count);
}

struct disk_request *image_start_copy(const struct image *image, unsigned column, struct disk *disk,
                                      unsigned *count)
{
    return start_writing(image, column, disk, DISK_CREATE, ~0U, false, count);
}
