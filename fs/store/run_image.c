/* run_image.c: reads, verifies and decodes a run.
 *
 * A drive may take minutes over each sector that it cannot read, so more is asked of the disks only
 * while a stripe lacks data. The steps are to probe the ranges that were given up whole, to insist
 * on every unreadable sector, to wait for the late disks, and to ask disks that were replaced. */
#include "fs/store/run_image.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/store/shard_read.h"
#include "fs/store/store_private.h"

uint8_t *run_image_sector(const struct run_image *image, unsigned column, unsigned row)
{
    return buffer_sector(image->columns[column], row);
}

static struct sector_address address_of(const struct run_image *image, unsigned column,
                                        unsigned row)
{
    return run_sector_address(&image->run, image->view->segment->record.salt, column, row);
}

static bool is_unknown(const struct run_image *image, unsigned column, unsigned row)
{
    return has_bit(image->unknown[row], column);
}

static void mark_known(struct run_image *image, unsigned column, unsigned row)
{
    image->unknown[row] &= ~column_bit(column);
}

static struct buffer *new_sectors(const struct run_image *image, size_t count)
{
    return buffer_get(image->view->store->buffers, sector_bytes(count));
}

/* ---- The first read ---- */

static struct disk_request *start_read(const struct run_image *image, struct disk *disk,
                                       unsigned column, unsigned flags)
{
    struct shard_rows rows = {
        .segment = image->view->segment,
        .column = column,
        .first = image->run.first_row,
        .count = image->run.rows,
    };
    return shard_start_read(disk, rows, READ_DIRECTLY, (struct disk_call){.flags = flags});
}

static void ask_for_column(struct run_image *image, unsigned column, unsigned flags)
{
    image->read_flags[column] = flags;
    image->reads[column] = start_read(image, image->view->disks[column], column, flags);
    image->pending |= column_bit(column);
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
    for_each_bit (column, image->pending)
        disk_abandon(image->reads[column]);
    for (unsigned column = 0; column < image->run.width; column++)
        buffer_release(image->columns[column]);
    free(image);
}

/* Ends a column's read, whether or not it is done. The caller releases the reply's buffer, which is
 * NULL if the column gave nothing. The one error is -ENOMEM. */
static int collect_column(struct run_image *image, unsigned column, struct disk_reply *reply)
{
    bool is_first_answer = !image->columns[column] || has_bit(image->late, column);
    int result = disk_collect(image->reads[column], reply);
    image->pending &= ~column_bit(column);
    if (result == -ETIMEDOUT) {
        image->late |= column_bit(column);
        return 0;
    }

    image->late &= ~column_bit(column);
    if (result == -ENOENT && is_first_answer)
        image->deleted |= column_bit(column);
    if (result == 0) {
        image->unread &= ~column_bit(column);
        image->unreadable[column] = reply->unreadable_sectors;
        image->untried[column] = reply->untried_sectors;
    } else if (is_first_answer) {
        image->unread |= column_bit(column);
        image->untried[column] = result == -ENOENT ? 0 : image->run.rows;
    }
    return result == -ENOMEM ? result : 0;
}

/* Waits for a column's first read. If it does not come, it stays under way and `reply` is left
 * alone. */
static int await_column(struct run_image *image, unsigned column, enum disk_wait wait,
                        struct disk_reply *reply)
{
    if (!has_bit(image->pending, column)) {
        if (has_bit(image->view->unanswered, column))
            image->late |= column_bit(column);
        else
            image->unread |= column_bit(column);
        return 0;
    }
    bool answered = disk_await(image->reads[column], wait);
    if (answered)
        return collect_column(image, column, reply);
    image->late |= column_bit(column);
    return 0;
}

static int finish_column(struct run_image *image, unsigned column, enum disk_wait wait)
{
    struct disk_reply reply = {0};
    int result = await_column(image, column, wait, &reply);
    /* A column that gave nothing still needs room to be decoded into. */
    image->columns[column] = reply.buffer;
    if (!reply.buffer)
        image->columns[column] = new_sectors(image, image->run.rows);
    if (result || !image->columns[column])
        return -ENOMEM;

    for (unsigned row = 0; row < image->run.rows; row++) {
        const uint8_t *sector = run_image_sector(image, column, row);
        if (reply.buffer && sector_is_good(sector, address_of(image, column, row)))
            continue;
        image->bad[row] |= column_bit(column);
        image->unknown[row] |= column_bit(column);
    }
    return 0;
}

int run_image_finish(struct run_image *image, uint32_t optional)
{
    for (unsigned column = 0; column < image->run.width; column++) {
        enum disk_wait wait = has_bit(optional, column) ? WAIT_UNTIL_LATE : WAIT_UNTIL_LIMIT;
        TRY(finish_column(image, column, wait));
    }
    return 0;
}

/* ---- Asking for more ---- */

enum source {
    FROM_OWN_DISK,
    FROM_LAST_RESORT
};

/* Fills in what is unknown of a column from another read of it. */
static void take_good_sectors(struct run_image *image, unsigned column,
                              const struct buffer *sectors, enum source source)
{
    for (unsigned row = 0; row < image->run.rows; row++) {
        const uint8_t *sector = buffer_sector(sectors, row);
        if (is_unknown(image, column, row) &&
            sector_is_good(sector, address_of(image, column, row))) {
            memcpy(run_image_sector(image, column, row), sector, SECTOR_BYTES);
            mark_known(image, column, row);
            if (source == FROM_LAST_RESORT)
                image->rescued[row] |= column_bit(column);
        }
    }
}

/* Takes a read from the column's own disk that was late, or was made with more effort. */
static int take_later_answer(struct run_image *image, unsigned column)
{
    struct disk_reply reply;
    int result = collect_column(image, column, &reply);
    if (!reply.buffer)
        return result;
    take_good_sectors(image, column, reply.buffer, FROM_OWN_DISK);
    /* Where the disk has the right bytes after all, there is nothing to repair. */
    for (unsigned row = 0; row < image->run.rows; row++) {
        const uint8_t *on_disk = buffer_sector(reply.buffer, row);
        if (!is_unknown(image, column, row) &&
            memcmp(run_image_sector(image, column, row), on_disk, SECTOR_BYTES) == 0)
            image->bad[row] &= ~column_bit(column);
    }
    buffer_release(reply.buffer);
    return 0;
}

/* Reads again, with the flag `effort`, each column that has some `sectors_to_gain` and has not been
 * asked so hard yet. Returns false if there is none. */
static bool ask_again(struct run_image *image, const unsigned sectors_to_gain[MAX_WIDTH],
                      unsigned effort)
{
    bool asked = false;
    for (unsigned column = 0; column < image->run.width; column++) {
        bool was_asked = (image->read_flags[column] & (effort | DISK_INSIST)) != 0;
        bool is_busy = has_bit(image->late | image->pending, column);
        if (sectors_to_gain[column] == 0 || was_asked || is_busy)
            continue;
        ask_for_column(image, column, image->read_flags[column] | effort);
        asked = true;
    }
    return asked;
}

/* Asks for the unreadable sectors at the next step of effort, if there is one. */
static void try_harder(struct run_image *image)
{
    bool is_probing = ask_again(image, image->untried, DISK_PROBE);
    if (is_probing)
        return;
    /* An error for a whole read may have been a passing one. */
    unsigned sectors_to_gain[MAX_WIDTH];
    memcpy(sectors_to_gain, image->unreadable, sizeof sectors_to_gain);
    for_each_bit (column, image->unread & ~image->deleted)
        if (image->view->disks[column])
            sectors_to_gain[column] = image->run.rows;
    ask_again(image, sectors_to_gain, DISK_INSIST);
}

int run_image_read_insistently(const struct run_image *image, struct disk *disk, unsigned column,
                               struct disk_reply *reply)
{
    return disk_finish(start_read(image, disk, column, DISK_SCRUB | DISK_INSIST), reply);
}

/* It is not known which column the disk once held, so it is asked for each. */
static int ask_last_resort(struct run_image *image, struct disk *disk)
{
    for (unsigned column = 0; column < image->run.width; column++) {
        struct disk_reply reply;
        int result = run_image_read_insistently(image, disk, column, &reply);
        if (result == -ENOMEM)
            return result;
        if (result == -ETIMEDOUT)
            image->last_resort_is_late = true;
        if (result == 0)
            take_good_sectors(image, column, reply.buffer, FROM_LAST_RESORT);
        buffer_release(reply.buffer);
    }
    return 0;
}

/* A disk that was replaced may still hold what nothing else can give. */
static int ask_last_resorts(struct run_image *image)
{
    image->asked_last_resorts = true;
    for (size_t index = 0; index < image->view->last_resort_count; index++)
        TRY(ask_last_resort(image, image->view->last_resorts[index]));
    return 0;
}

int run_image_await(struct run_image *image)
{
    if (image->pending == 0)
        return ask_last_resorts(image);
    struct disk_request *requests[MAX_WIDTH];
    size_t count = 0;
    for_each_bit (column, image->pending) {
        requests[count] = image->reads[column];
        count++;
    }
    bool any_answered = disk_await_any(requests, count, WAIT_UNTIL_LIMIT);

    /* If none has answered, all are given up, and collecting them makes them late. */
    for_each_bit (column, image->pending)
        if (!any_answered || disk_poll(image->reads[column], 0))
            TRY(take_later_answer(image, column));
    return 0;
}

/* ---- Decoding ---- */

/* The sectors of one stripe, row by row, as the codec takes them. */
struct stripe {
    unsigned number, rows, sector_count;
    uint8_t *sectors[MAX_STRIPE_SECTORS];
    bool erased[MAX_STRIPE_SECTORS];
    bool lacks_data; /* some data sector is erased */
};

/* These two say where in the run the sector at an index of a stripe lies. */
static unsigned column_at(const struct run_image *image, unsigned index)
{
    return index % image->run.width;
}

static unsigned row_at(const struct run_image *image, const struct stripe *stripe, unsigned index)
{
    return stripe->number + index / image->run.width * image->run.stripes;
}

static struct sector_address address_at(const struct run_image *image, const struct stripe *stripe,
                                        unsigned index)
{
    return address_of(image, column_at(image, index), row_at(image, stripe, index));
}

static void gather_stripe(const struct run_image *image, unsigned number, struct stripe *stripe)
{
    const struct run_layout *run = &image->run;
    stripe->number = number;
    stripe->rows = run_stripe_rows(run, number);
    stripe->sector_count = 0;
    stripe->lacks_data = false;
    for (unsigned row = number; row < run->rows; row += run->stripes) {
        for (unsigned column = 0; column < run->width; column++) {
            bool erased = is_unknown(image, column, row);
            stripe->sectors[stripe->sector_count] = run_image_sector(image, column, row);
            stripe->erased[stripe->sector_count] = erased;
            stripe->sector_count++;
            if (erased && row < run_data_rows(run, column))
                stripe->lacks_data = true;
        }
    }
}

static bool was_decoded(const struct stripe *stripe, const struct sd_plan *plan, unsigned index)
{
    return stripe->erased[index] && sd_plan_knows(plan, index);
}

/* Accepts the decoded data sectors that prove themselves. Returns false if any does not. */
static bool accept_decoded_data(struct run_image *image, const struct stripe *stripe,
                                const struct sd_plan *plan)
{
    bool all_proved = true;
    for (unsigned i = 0; i < stripe->sector_count; i++) {
        if (!was_decoded(stripe, plan, i))
            continue;
        struct sector_address address = address_at(image, stripe, i);
        if (!address.is_data)
            continue;
        bool proved = sector_prove(stripe->sectors[i], address);
        if (proved)
            mark_known(image, address.column, row_at(image, stripe, i));
        else
            all_proved = false;
    }
    return all_proved;
}

static void accept_decoded_parity(struct run_image *image, const struct stripe *stripe,
                                  const struct sd_plan *plan)
{
    for (unsigned i = 0; i < stripe->sector_count; i++) {
        if (!was_decoded(stripe, plan, i))
            continue;
        struct sector_address address = address_at(image, stripe, i);
        if (address.is_data)
            continue;
        sector_sign(stripe->sectors[i], address);
        mark_known(image, address.column, row_at(image, stripe, i));
    }
}

/* Decodes what it can, and brings `stripe` up to date with that. */
static int decode_stripe(struct run_image *image, struct stripe *stripe)
{
    struct sd_plan *plan;
    TRY(sd_plan_new(image->view->segment->coder->stripe, stripe->rows, stripe->erased, &plan));
    int result = sd_decode(plan, stripe->sectors, CODED_BYTES);
    if (result == 0) {
        /* Parity has no checksum inside the code, so the data must vouch for it. */
        bool all_proved = accept_decoded_data(image, stripe, plan);
        if (all_proved)
            accept_decoded_parity(image, stripe, plan);
    }
    sd_plan_free(plan);
    gather_stripe(image, stripe->number, stripe);
    return result;
}

/* Replaces each parity sector that is unknown, or that differs from the one in `expected`. */
static void correct_parity(struct run_image *image, const struct stripe *stripe,
                           uint8_t *const *expected)
{
    for (unsigned i = 0; i < stripe->sector_count; i++) {
        bool is_data = expected[i] == stripe->sectors[i];
        if (is_data)
            continue;
        if (!stripe->erased[i] && memcmp(expected[i], stripe->sectors[i], CODED_BYTES) == 0)
            continue;
        unsigned column = column_at(image, i);
        unsigned row = row_at(image, stripe, i);
        memcpy(stripe->sectors[i], expected[i], CODED_BYTES);
        sector_sign(stripe->sectors[i], address_of(image, column, row));
        image->bad[row] |= column_bit(column);
        mark_known(image, column, row);
    }
}

/* Encodes a stripe whose data is all known, and corrects its parity by the result. */
static int check_parity(struct run_image *image, const struct stripe *stripe)
{
    const struct run_layout *run = &image->run;
    unsigned parity_sectors = stripe->rows * (run->width - run->data_columns) + SECTOR_PARITY;
    struct buffer *scratch = new_sectors(image, parity_sectors);
    if (!scratch)
        return -ENOMEM;

    uint8_t *expected[MAX_STRIPE_SECTORS];
    unsigned scratch_used = 0;
    for (unsigned i = 0; i < stripe->sector_count; i++) {
        if (address_at(image, stripe, i).is_data) {
            expected[i] = stripe->sectors[i];
        } else {
            expected[i] = buffer_sector(scratch, scratch_used);
            scratch_used++;
        }
    }
    const struct sd_code *code = image->view->segment->coder->stripe;
    int result = sd_encode(code, stripe->rows, expected, CODED_BYTES);
    if (result == 0)
        correct_parity(image, stripe, expected);
    buffer_release(scratch);
    return result;
}

/* Asks for more on behalf of a stripe that lacks data. Returns -EAGAIN if run_image_await may bring
 * some, -ETIMEDOUT if only a disk that was given up as late could have it, and 0 if it is lost. */
static int seek_more_sectors(struct run_image *image)
{
    /* A disk that was asked again is heard out before any is pressed further. */
    if ((image->pending & ~image->late) == 0)
        try_harder(image);
    if (image->pending != 0)
        return -EAGAIN;
    if (!image->asked_last_resorts && image->view->last_resort_count > 0)
        return -EAGAIN;
    if (image->late != 0 || image->last_resort_is_late)
        return -ETIMEDOUT;
    return 0;
}

int run_image_try_solve(struct run_image *image, unsigned number)
{
    ASSERT(number < image->run.stripes);
    if (has_bit(image->solved_stripes, number))
        return 0;
    struct stripe stripe;
    gather_stripe(image, number, &stripe);
    if (stripe.lacks_data)
        TRY(decode_stripe(image, &stripe));
    if (stripe.lacks_data)
        TRY(seek_more_sectors(image));

    image->solved_stripes |= 1U << number;
    if (stripe.lacks_data)
        return 0;
    TRY(check_parity(image, &stripe));
    image->whole_stripes |= 1U << number;
    return 0;
}

int run_image_solve(struct run_image *image, unsigned number)
{
    for (;;) {
        int result = run_image_try_solve(image, number);
        if (result != -EAGAIN)
            return result;
        TRY(run_image_await(image));
    }
}
