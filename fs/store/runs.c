/* runs.c: takes a sealed run through its checksums and parity to the disks. */
#include <errno.h>
#include <stdlib.h>

#include "fs/members/late.h"
#include "fs/store/store_private.h"

#define QUEUE_LIMIT_BYTES (20 * MIB)
enum {
    REFUSAL_MS = 10000
};

static void run_free(struct run *run)
{
    segment_view_close(&run->view);
    buffer_release(run->buffer);
    free(run);
}

static uint64_t shard_bytes(const struct run *run)
{
    return (uint64_t)run->layout.rows * SECTOR_BYTES;
}

void run_seal(struct store *store, struct run *run, bool wake_coder)
{
    struct segment *segment = run->view.segment;
    struct segment_record *record = &segment->record;
    unsigned rows =
        run_rows_for(&record->shape, (unsigned)divide_up(run->used_bytes, PAYLOAD_BYTES));

    for_each_bit (slot, run->disks)
        store->filling_bytes[slot] -= shard_bytes(run);
    run->layout.rows = rows;
    run->layout.stripes = run_layout(&record->shape, rows).stripes;
    for_each_bit (slot, run->disks)
        store->queued_disk_bytes[slot] += shard_bytes(run);
    store->queued_bytes += shard_bytes(run) * run->layout.width;

    record->run_rows[record->run_count++] = (uint16_t)rows;
    record->written_at = host_seconds(store->host);
    segment->sectors += run_capacity(&run->layout);
    segment_account(store, segment, segment->rows, segment->rows + rows);
    segment_changed(store, segment);
    segment_view_open(store, segment, &run->view);

    run->state = RUN_SEALED;
    segment->last_run = run->number = ++store->sealed_runs;
    *(store->last_run ? &store->last_run->next : &store->first_run) = run;
    store->last_run = run;
    if (wake_coder)
        condition_wake(&store->run_sealed);
}

/* Where in the buffer the parity at the foot of a column begins. The last data column's comes
 * first, so that only one column is in two pieces. */
static size_t parity_start(const struct run_layout *layout, unsigned column)
{
    if (column >= layout->data_columns)
        return (size_t)column * layout->rows;
    return run_capacity(layout) + (column + 1 == layout->data_columns ? 0 : layout->stripes);
}

static uint8_t *sector_at(const struct run *run, unsigned column, unsigned row)
{
    unsigned data_rows = run_data_rows(&run->layout, column);
    return buffer_sector(run->buffer, row < data_rows
                                          ? run_column_start(&run->layout, column) + row
                                          : parity_start(&run->layout, column) + row - data_rows);
}

static void sign_stripe(const struct run *run, unsigned stripe, uint8_t **sectors, bool data)
{
    const struct run_layout *layout = &run->layout;
    for (unsigned row = stripe; row < layout->rows; row += layout->stripes) {
        for (unsigned column = 0; column < layout->width; column++, sectors++) {
            struct sector_address place =
                run_sector_address(layout, run->view.segment->record.salt, column, row);
            *sectors = sector_at(run, column, row);
            if (place.is_data == data)
                sector_sign(*sectors, place);
        }
    }
}

static int encode(struct run *run)
{
    const struct run_layout *layout = &run->layout;
    size_t skip = run->used_bytes % PAYLOAD_BYTES;
    for (size_t index = run->used_bytes / PAYLOAD_BYTES; index < run_capacity(layout); index++) {
        memset(buffer_sector(run->buffer, index) + skip, 0, PAYLOAD_BYTES - skip);
        skip = 0;
    }
    for (unsigned stripe = 0; stripe < layout->stripes; stripe++) {
        uint8_t *sectors[MAX_STRIPE_SECTORS];
        sign_stripe(run, stripe, sectors, true);
        int result = sd_encode(run->view.segment->coder->stripe, run_stripe_rows(layout, stripe),
                               sectors, CODED_BYTES);
        if (result)
            return result;
        sign_stripe(run, stripe, sectors, false);
    }
    return 0;
}

static struct disk_request *start_column(const struct run *run, unsigned column)
{
    const struct run_layout *layout = &run->layout;
    size_t data_bytes = (size_t)run_data_rows(layout, column) * SECTOR_BYTES;
    size_t parity_at = parity_start(layout, column) * SECTOR_BYTES;
    size_t data_at =
        data_bytes ? (size_t)run_column_start(layout, column) * SECTOR_BYTES : parity_at;
    uint64_t offset = (uint64_t)layout->first_row * SECTOR_BYTES;
    bool whole = data_at + data_bytes == parity_at || data_bytes == shard_bytes(run);
    struct disk_span spans[2] = {
        {data_at, whole ? shard_bytes(run) : data_bytes, offset},
        {parity_at, shard_bytes(run) - data_bytes, offset + data_bytes},
    };
    char name[DISK_NAME_BYTES];
    segment_shard_name(&run->view.segment->record, column, name);
    return disk_start(run->view.disks[column],
                      &(struct disk_call){DISK_WRITE, DISK_CREATE, name, .buffer = run->buffer,
                                          .spans = spans, .span_count = whole ? 1 : 2});
}

static uint32_t written_columns(const struct run *run)
{
    return run->coding_error ? 0 : run->view.writable;
}

static void code_and_start(struct store *store, struct run *run)
{
    run->state = RUN_CODING;
    mutex_unlock(store->lock);
    run->coding_error = encode(run);
    for_each_bit (column, written_columns(run))
        run->writes[column] = start_column(run, column);
    mutex_lock(store->lock);
    run->state = RUN_WRITING;
    condition_wake(&store->run_advanced);
}

static void note_failed_columns(struct store *store, struct segment *segment, uint32_t columns)
{
    if (!(columns & ~segment->record.incomplete))
        return;
    segment->record.incomplete |= columns;
    segment->hurt = segment->needs_rescue = store->shard_failed = true;
    segment_changed(store, segment);
}

static void collect(struct store *store, struct run *run)
{
    struct segment *segment = run->view.segment;
    uint32_t failed = (uint32_t)(bit(run->layout.width) - 1), full = 0;

    run->state = RUN_COLLECTING;
    mutex_unlock(store->lock);
    for_each_bit (column, written_columns(run)) {
        int result = members_finish(store->members, run->view.disks[column], run->writes[column]);
        failed &= result ? ~0U : ~(1U << column);
        full |= result == -ENOSPC ? 1U << column : 0;
    }
    mutex_lock(store->lock);

    for_each_bit (column, full)
        store->refused_until_ms[segment->record.slots[column]] = host_ms(store->host) + REFUSAL_MS;
    note_failed_columns(store, segment, failed);
    for_each_bit (slot, run->disks)
        store->queued_disk_bytes[slot] -= shard_bytes(run);
    store->queued_bytes -= shard_bytes(run) * run->layout.width;
    segment->written_runs++;
    segment->written_rows += run->layout.rows;
    if (!(store->first_run = run->next))
        store->last_run = NULL;
    if (count_bits(failed) > segment->record.shape.parity) {
        run->next = store->stranded_runs;
        store->stranded_runs = run;
    } else {
        run_free(run);
    }
    condition_wake(&store->run_advanced);
}

static struct run *first_sealed(const struct store *store, uint64_t up_to)
{
    struct run *run = store->first_run;
    while (run && run->state != RUN_SEALED)
        run = run->next;
    return run && run->number <= up_to ? run : NULL;
}

/* Moves some run on, the oldest if it can, or waits for whoever is doing that. */
static void advance(struct store *store)
{
    struct run *sealed = first_sealed(store, UINT64_MAX);
    if (store->first_run->state == RUN_WRITING)
        collect(store, store->first_run);
    else if (sealed)
        code_and_start(store, sealed);
    else
        condition_wait(&store->run_advanced, store->lock);
}

void *runs_coder_thread(void *argument)
{
    struct store *store = argument;
    /* It must take a spare core, not the writer's. With none, writers code for themselves. */
    thread_lower_priority();
    mutex_lock(store->lock);
    while (!store->closing) {
        struct run *run = first_sealed(store, UINT64_MAX);
        if (run)
            code_and_start(store, run);
        else
            condition_wait(&store->run_sealed, store->lock);
    }
    mutex_unlock(store->lock);
    return NULL;
}

static bool is_written(const struct run *run)
{
    if (run->state != RUN_WRITING)
        return false;
    for_each_bit (column, written_columns(run))
        if (!disk_poll(run->writes[column], 0))
            return false;
    return true;
}

void store_throttle(struct store *store)
{
    while (store->first_run &&
           (store->queued_bytes > QUEUE_LIMIT_BYTES || is_written(store->first_run)))
        advance(store);
}

bool store_land_runs(struct store *store)
{
    bool any = store->first_run;
    for (uint64_t last = store->sealed_runs; store->first_run && store->first_run->number <= last;)
        advance(store);
    return any;
}

void store_start_writes(struct store *store)
{
    for (struct run *run; (run = first_sealed(store, store->cut_runs));)
        code_and_start(store, run);
    /* A flush queued now follows their writes, so the disks need not be waited for twice. */
    for (struct run *run = store->first_run; run && run->number <= store->cut_runs;) {
        if (run->state == RUN_CODING) {
            condition_wait(&store->run_advanced, store->lock);
            run = store->first_run;
        } else {
            run = run->next;
        }
    }
}

bool store_finish_writes(struct store *store)
{
    while (store->first_run && store->first_run->number <= store->cut_runs)
        advance(store);
    /* A disk that was dropped may have lost anything written since its last good flush. */
    for (struct segment *segment = store->active_segments; segment; segment = segment->next_active)
        if (segment->last_run > store->flushed_runs)
            note_failed_columns(store, segment, segment_lacking(segment, store->members->writing));
    store->flushed_runs = store->cut_runs;
    streams_leave_failed(store);
    return store->shard_failed;
}

bool store_wants_commit(const struct store *store)
{
    return store->shard_failed;
}

struct segment *store_next_to_rescue(struct store *store)
{
    streams_leave_failed(store);
    for (struct segment *segment = store->active_segments; segment;
         segment = segment->next_active) {
        if (segment->needs_rescue) {
            segment->needs_rescue = false;
            segment->pins++;
            return segment;
        }
    }
    return NULL;
}

static bool holds(const struct run *run, const struct segment *segment, uint64_t sector)
{
    return run->view.segment == segment && sector >= run->layout.first_sector &&
           sector < run->layout.first_sector + divide_up(run->used_bytes, PAYLOAD_BYTES);
}

const struct run *runs_find(const struct store *store, const struct segment *segment,
                            uint64_t sector)
{
    if (!segment->active)
        return NULL;
    for (unsigned i = 0; i < STREAMS; i++)
        if (store->streams[i].run && holds(store->streams[i].run, segment, sector))
            return store->streams[i].run;
    for (unsigned list = 0; list < 2; list++)
        for (const struct run *run = list ? store->stranded_runs : store->first_run; run;
             run = run->next)
            if (holds(run, segment, sector))
                return run;
    return NULL;
}

void runs_drop_stranded(struct store *store, const struct segment *segment)
{
    for (struct run **link = &store->stranded_runs, *run; (run = *link);) {
        if (segment && run->view.segment != segment) {
            link = &run->next;
        } else {
            *link = run->next;
            run_free(run);
        }
    }
}

void runs_discard(struct store *store)
{
    for (struct run *run; (run = store->first_run);) {
        store->first_run = run->next;
        if (run->state == RUN_WRITING)
            for_each_bit (column, written_columns(run))
                disk_abandon(run->writes[column]);
        run_free(run);
    }
    runs_drop_stranded(store, NULL);
    for (unsigned i = 0; i < STREAMS; i++)
        if (store->streams[i].run)
            run_free(store->streams[i].run);
}
