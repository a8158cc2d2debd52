/* run_image.c: verifies and decodes a run. Only sectors that have proved themselves are written. */
#include "fs/store/run_image.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/store/store_private.h"

static struct disk_request *start_column(const struct run_image *image, struct disk *disk,
                                         unsigned column, unsigned flags)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&image->view->segment->record, column, name);
    return disk_start(disk,
                      &(struct disk_call){DISK_READ, flags, name,
                                          (uint64_t)image->run.first_row * SECTOR_BYTES,
                                          .length = (uint64_t)image->run.rows * SECTOR_BYTES});
}

static void ask_for_column(struct run_image *image, unsigned column, unsigned flags)
{
    image->flags[column] = flags;
    image->reads[column] = start_column(image, image->view->disks[column], column, flags);
    image->reading |= 1U << column;
}

struct run_image *run_image_start(const struct segment_view *view, const struct run_layout *run,
                                  unsigned flags)
{
    struct run_image *image = calloc(1, sizeof *image);
    if (!image)
        return NULL;
    image->view = view;
    image->run = *run;
    for (unsigned column = 0; column < run->width; column++)
        if (view->disks[column])
            ask_for_column(image, column, flags);
    return image;
}

void run_image_free(struct run_image *image)
{
    if (!image)
        return;
    for_each_bit (column, image->reading)
        disk_abandon(image->reads[column]);
    for (unsigned column = 0; column < image->run.width; column++)
        buffer_release(image->columns[column]);
    free(image);
}

uint8_t *run_image_sector(const struct run_image *image, unsigned column, unsigned row)
{
    return buffer_sector(image->columns[column], row);
}

static struct sector_address place_of(const struct run_image *image, unsigned column, unsigned row)
{
    return run_sector_address(&image->run, image->view->segment->record.salt, column, row);
}

static struct buffer *new_sectors(const struct run_image *image, size_t count)
{
    return buffer_get(image->view->store->members->context.buffers, count * SECTOR_BYTES);
}

/* The caller releases the reply's buffer, which is NULL if the column gave nothing. */
static int collect_column(struct run_image *image, unsigned column, struct disk_reply *reply)
{
    uint32_t flag = 1U << column;
    bool is_first_answer = !image->columns[column] || image->late & flag;
    int result = disk_collect(image->reads[column], reply);
    image->reading &= ~flag;
    image->late = result == -ETIMEDOUT ? image->late | flag : image->late & ~flag;
    if (result && result != -ETIMEDOUT && is_first_answer)
        image->unread |= flag;
    if (result == 0) {
        image->unreadable[column] = reply->unreadable_sectors;
        image->untried[column] = reply->untried_sectors;
    }
    return result == -ENOMEM ? result : 0;
}

static int finish_column(struct run_image *image, unsigned column, enum disk_wait wait)
{
    uint32_t flag = 1U << column;
    struct disk_reply reply = {0};
    int result = 0;
    if (!(image->reading & flag) && !(image->view->unanswered & flag))
        image->unread |= flag;
    else if (image->reading & flag && disk_await(image->reads[column], wait))
        result = collect_column(image, column, &reply);
    else
        image->late |= flag;

    image->columns[column] = reply.buffer ? reply.buffer : new_sectors(image, image->run.rows);
    if (result || !image->columns[column])
        return -ENOMEM;
    for (unsigned row = 0; row < image->run.rows; row++)
        if (!reply.buffer ||
            !sector_is_good(run_image_sector(image, column, row), place_of(image, column, row)))
            image->unknown[row] = image->bad[row] |= flag;
    return 0;
}

int run_image_finish(struct run_image *image, uint32_t optional)
{
    int result = 0;
    for (unsigned column = 0; column < image->run.width && result == 0; column++)
        result = finish_column(image, column,
                               optional >> column & 1 ? WAIT_UNTIL_LATE : WAIT_UNTIL_LIMIT);
    return result;
}

/* Fills in what is unknown of a column from another reading of it. */
static void take_good_sectors(struct run_image *image, unsigned column,
                              const struct buffer *sectors)
{
    for (unsigned row = 0; row < image->run.rows; row++) {
        const uint8_t *sector = buffer_sector(sectors, row);
        if (image->unknown[row] >> column & 1 &&
            sector_is_good(sector, place_of(image, column, row))) {
            memcpy(run_image_sector(image, column, row), sector, SECTOR_BYTES);
            image->unknown[row] &= ~(1U << column);
        }
    }
}

static int take_later_answer(struct run_image *image, unsigned column)
{
    struct disk_reply reply;
    int result = collect_column(image, column, &reply);
    if (!reply.buffer)
        return result;
    take_good_sectors(image, column, reply.buffer);
    for (unsigned row = 0; row < image->run.rows; row++)
        if (!(image->unknown[row] >> column & 1) &&
            !memcmp(run_image_sector(image, column, row), buffer_sector(reply.buffer, row),
                    SECTOR_BYTES))
            image->bad[row] &= ~(1U << column);
    buffer_release(reply.buffer);
    return 0;
}

/* Asks once more for the columns with unreadable sectors, at the next step of effort. Returns false
 * if there is none. */
static bool try_harder(struct run_image *image)
{
    static const unsigned efforts[] = {DISK_PROBE, DISK_INSIST};
    for (unsigned step = 0; step < 2; step++) {
        bool asked = false;
        for (unsigned column = 0; column < image->run.width; column++) {
            bool may_gain = step == 0 ? image->untried[column] : image->unreadable[column];
            if (!may_gain || image->flags[column] & (efforts[step] | DISK_INSIST) ||
                (image->late | image->reading) >> column & 1)
                continue;
            ask_for_column(image, column, image->flags[column] | efforts[step]);
            asked = true;
        }
        if (asked)
            return true;
    }
    return false;
}

/* A disk that was replaced may still hold what nothing else can give. */
static int ask_former_disks(struct run_image *image)
{
    struct disk *disk;
    image->asked_former_disks = true;
    for (size_t i = 0; (disk = segment_view_last_resort(image->view, i)); i++) {
        for (unsigned column = 0; column < image->run.width; column++) {
            struct disk_reply reply;
            int result =
                disk_finish(start_column(image, disk, column, DISK_SCRUB | DISK_INSIST), &reply);
            if (result == -ENOMEM)
                return result;
            image->former_is_late |= result == -ETIMEDOUT;
            if (result == 0)
                take_good_sectors(image, column, reply.buffer);
            buffer_release(reply.buffer);
        }
    }
    return 0;
}

int run_image_await(struct run_image *image)
{
    struct disk_request *pending[MAX_WIDTH];
    size_t count = 0;
    if (!image->reading)
        return ask_former_disks(image);
    for_each_bit (column, image->reading)
        pending[count++] = image->reads[column];
    bool answered = disk_await_any(pending, count, WAIT_UNTIL_LIMIT);

    /* If none has answered, all are given up, and collecting them makes them late. */
    int result = 0;
    for_each_bit (column, image->reading)
        if (result == 0 && (!answered || disk_poll(image->reads[column], 0)))
            result = take_later_answer(image, column);
    return result;
}

struct stripe {
    unsigned rows, count;
    unsigned run_row[MAX_STRIPE_SECTORS];
    uint8_t *sectors[MAX_STRIPE_SECTORS];
    bool erased[MAX_STRIPE_SECTORS], lacks_data;
};

static void gather(const struct run_image *image, unsigned number, struct stripe *stripe)
{
    const struct run_layout *run = &image->run;
    stripe->rows = run_stripe_rows(run, number);
    stripe->count = 0;
    stripe->lacks_data = false;
    for (unsigned row = number; row < run->rows; row += run->stripes) {
        for (unsigned column = 0; column < run->width; column++, stripe->count++) {
            bool erased = image->unknown[row] >> column & 1;
            stripe->run_row[stripe->count] = row;
            stripe->sectors[stripe->count] = run_image_sector(image, column, row);
            stripe->erased[stripe->count] = erased;
            stripe->lacks_data |= erased && row < run_data_rows(run, column);
        }
    }
}

static void accept_decoded(struct run_image *image, const struct stripe *stripe,
                           const struct sd_plan *plan)
{
    bool consistent = true;
    /* Parity has no checksum inside the code, so it is taken only if all the data came out right.
     */
    for (unsigned pass = 0; pass < 2 && consistent; pass++) {
        for (unsigned i = 0; i < stripe->count; i++) {
            unsigned column = i % image->run.width, row = stripe->run_row[i];
            struct sector_address place = place_of(image, column, row);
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

static int decode(struct run_image *image, unsigned number, struct stripe *stripe)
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

static int check_parity(struct run_image *image, const struct stripe *stripe)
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

/* Gives -EAGAIN if more sectors are on their way. */
static int decode_all_that_came(struct run_image *image, unsigned number, struct stripe *stripe)
{
    gather(image, number, stripe);
    int result = stripe->lacks_data ? decode(image, number, stripe) : 0;
    if (result || !stripe->lacks_data)
        return result;
    /* A disk that was asked again is heard out before any is pressed further. */
    if (image->reading & ~image->late || try_harder(image) || image->reading)
        return -EAGAIN;
    return !image->asked_former_disks && segment_view_last_resort(image->view, 0) ? -EAGAIN : 0;
}

int run_image_try_solve(struct run_image *image, unsigned number)
{
    struct stripe stripe;
    if (image->solved >> number & 1)
        return 0;
    int result = decode_all_that_came(image, number, &stripe);
    if (result)
        return result;
    if (stripe.lacks_data && (image->late || image->former_is_late))
        return -ETIMEDOUT;
    image->solved |= 1U << number;
    if (stripe.lacks_data)
        return 0;
    result = check_parity(image, &stripe);
    if (result == 0)
        image->whole |= 1U << number;
    return result;
}

int run_image_solve(struct run_image *image, unsigned number)
{
    int result = run_image_try_solve(image, number);
    while (result == -EAGAIN) {
        result = run_image_await(image);
        if (result == 0)
            result = run_image_try_solve(image, number);
    }
    return result;
}
