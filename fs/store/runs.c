/* runs.c: takes each run from its first byte to the disks.
 *
 *   run_open      run_seal
 *      +--> FILLING --+--> SEALED ----> CODING ----> WRITING ----> COLLECTING --+--> (freed)
 *                          |                                                |   |       ^
 *                          +------------------ the queue -------------------+   v       |
 *                                                                            UNWRITTEN -+
 *
 *   FILLING     A stream appends bytes to it. Room is reserved for all the rows that it may get.
 *   SEALED      Its size is final, its segment's record lists it, and it has a number.
 *   CODING      A thread is adding checksums and parity and starting the writes, without the lock.
 *   WRITING     Its writes are queued on the disks, or have returned and wait to be collected.
 *   COLLECTING  A thread is waiting for the results of its writes, without the lock.
 *   UNWRITTEN   More of its writes failed than the parity makes up for. It stays in memory so that
 *               a commit can copy its data elsewhere, and is freed when its segment settles.
 *
 * Any thread may move a run on: the coder thread, a writer that is throttled, or a commit.
 *
 * The rules:
 *
 * 1. The pool lock guards the lists, and the state of each run. The thread that moves a run to
 *    CODING or COLLECTING drops the lock, and nobody else may change or free that run meanwhile.
 * 2. The queue is in the order of the runs' numbers. Runs may be coded in any order, but only the
 *    oldest is collected, so the written rows of a segment have no gap.
 * 3. A run's segment is active for as long as the run is in memory, so the run needs no pin.
 * 4. Bytes never change once they are appended. Reads take them from the run while it is in memory,
 *    whatever its state, and from the disks only afterwards.
 * 5. A checkpoint takes in every run: none is filling, and it has all the numbers given so far. The
 *    writes of its runs are queued before the commit's flush, and collected before its root.
 * 6. A column counts as failed if a write to it failed, or if its disk was dropped while it had
 *    writes that no flush had covered. The segment then records it as incomplete, and a checkpoint
 *    that was made before that is not published.
 * 7. `queued_bytes` is the size of the runs in the queue, and space.c is told of every run that is
 *    filling or queued. */
#include "fs/store/runs.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/thread.h"
#include "fs/members/late.h"
#include "fs/store/run_buffer.h"
#include "fs/store/segment_private.h"
#include "fs/store/space_private.h"
#include "fs/store/store_private.h"

/* Writers are throttled while the queue holds more than this. */
#define QUEUE_LIMIT_BYTES (20 * MIB)

enum run_state {
    RUN_FILLING,
    RUN_SEALED,
    RUN_CODING,
    RUN_WRITING,
    RUN_COLLECTING,
    RUN_UNWRITTEN
};

struct run {
    enum run_state state;
    struct segment *segment;
    uint64_t disks;           /* the members that hold the segment's columns */
    struct run_layout layout; /* while it is filling, the tallest that it may become */
    struct run_buffer buffer;
    struct run *next; /* on the list for its state */

    /* These are set when it is sealed. */
    uint64_t number;
    struct segment_view view;

    /* These are set when it is coded. */
    uint32_t started; /* the columns that have a request in `writes` */
    struct disk_request *writes[MAX_WIDTH];
};

struct run_queue {
    struct run *filling;
    struct run *oldest, *newest; /* the queue */
    struct run *unwritten;
    size_t queued_bytes;

    /* Runs are numbered from 1 as they are sealed. Each of these is the newest number that is: */
    uint64_t last_sealed;        /* given to a run */
    uint64_t last_in_checkpoint; /* in the latest checkpoint */
    uint64_t last_flushed;       /* covered by a commit's flush */
    bool failed_since_checkpoint;

    pthread_cond_t run_sealed;   /* the coder thread waits for this */
    pthread_cond_t run_advanced; /* a run has left CODING or COLLECTING */
    pthread_t coder_thread;
    bool closing;
};

/* Returns what the run takes up on each of its disks. */
static uint64_t shard_bytes(const struct run *run)
{
    return sector_bytes(run->layout.rows);
}

static uint64_t total_bytes(const struct run *run)
{
    return shard_bytes(run) * run->layout.width;
}

/* ---- Invariants ---- */

static bool list_is_consistent(const struct run *list, enum run_state state)
{
    for (const struct run *run = list; run; run = run->next)
        if (run->state != state || !run->segment->active)
            return false;
    return true;
}

/* Checks rules 2, 3 and 7. */
static bool queue_is_consistent(const struct run_queue *queue)
{
    const struct run *previous = NULL;
    uint64_t bytes = 0;
    for (const struct run *run = queue->oldest; run; run = run->next) {
        if (run->state == RUN_FILLING || run->state == RUN_UNWRITTEN || !run->segment->active)
            return false;
        if (previous && (run->number != previous->number + 1 || run->state == RUN_COLLECTING))
            return false;
        bytes += total_bytes(run);
        previous = run;
    }
    return previous == queue->newest && bytes == queue->queued_bytes &&
           list_is_consistent(queue->filling, RUN_FILLING) &&
           list_is_consistent(queue->unwritten, RUN_UNWRITTEN);
}

/* Tells whether any run with a number up to `last` is still in the queue. */
static bool has_queued_up_to(const struct run_queue *queue, uint64_t last)
{
    return queue->oldest && queue->oldest->number <= last;
}

/* Returns the oldest queued run in that state with a number up to `last`, or NULL. */
static struct run *find_queued(const struct run_queue *queue, enum run_state state, uint64_t last)
{
    for (struct run *run = queue->oldest; run && run->number <= last; run = run->next)
        if (run->state == state)
            return run;
    return NULL;
}

/* ---- Making and freeing ---- */

int run_queue_new(struct run_queue **out)
{
    struct run_queue *queue = calloc(1, sizeof *queue);
    if (!queue)
        return -ENOMEM;
    condition_init(&queue->run_sealed);
    condition_init(&queue->run_advanced);
    *out = queue;
    return 0;
}

static void free_run(struct run *run)
{
    segment_view_close(&run->view);
    buffer_release(run->buffer.sectors);
    free(run);
}

static void discard_list(struct run *run)
{
    while (run) {
        struct run *next = run->next;
        ASSERT(run->state != RUN_CODING && run->state != RUN_COLLECTING);
        if (run->state == RUN_WRITING) {
            for_each_bit (column, run->started)
                disk_abandon(run->writes[column]);
        }
        free_run(run);
        run = next;
    }
}

void run_queue_free(struct run_queue *queue)
{
    if (!queue)
        return;
    discard_list(queue->oldest);
    discard_list(queue->unwritten);
    discard_list(queue->filling);
    free(queue);
}

/* ---- Filling ---- */

/* Lays out a run of that many rows after the segment's sealed runs. */
static struct run_layout layout_at_end(const struct segment *segment, unsigned rows)
{
    struct run_layout layout = run_layout(&segment->record.shape, rows);
    layout.first_row = segment->rows;
    layout.first_sector = segment->sectors;
    return layout;
}

int run_open(struct store *store, struct segment *segment, unsigned rows, struct run **out)
{
    ASSERT(holds_pool_lock(store));
    ASSERT(segment->active && segment->record.state == SEGMENT_OPEN);
    struct run *run = calloc(1, sizeof *run);
    if (!run)
        return -ENOMEM;
    run->state = RUN_FILLING;
    run->segment = segment;
    run->disks = segment_disks(segment);
    run->layout = layout_at_end(segment, rows);
    run->buffer.sectors = buffer_get(store->buffers, total_bytes(run));
    if (!run->buffer.sectors) {
        free(run);
        return -ENOMEM;
    }

    space_note_run_opened(store, run->disks, shard_bytes(run));
    run->next = store->runs->filling;
    store->runs->filling = run;
    *out = run;
    return 0;
}

static size_t bytes_left(const struct run *run)
{
    return (size_t)run_capacity(&run->layout) * PAYLOAD_BYTES - run->buffer.used_bytes;
}

static unsigned used_sectors(const struct run *run)
{
    return (unsigned)divide_up(run->buffer.used_bytes, PAYLOAD_BYTES);
}

void run_append(struct run *run, const uint8_t *bytes, size_t length, struct extent *extent)
{
    ASSERT(run->state == RUN_FILLING);
    extent->segment = run->segment->record.id;
    extent->position = (uint64_t)run->layout.first_sector * PAYLOAD_BYTES + run->buffer.used_bytes;
    extent->length = min64(length, bytes_left(run));
    run_buffer_append(&run->buffer, bytes, extent->length);
}

bool run_is_full(const struct run *run)
{
    return bytes_left(run) == 0;
}

static void remove_from_filling(struct run_queue *queue, struct run *run)
{
    struct run **link = &queue->filling;
    while (*link != run)
        link = &(*link)->next;
    *link = run->next;
}

static void enqueue(struct run_queue *queue, struct run *run)
{
    run->next = NULL;
    if (queue->newest)
        queue->newest->next = run;
    else
        queue->oldest = run;
    queue->newest = run;
    queue->queued_bytes += total_bytes(run);
}

void run_seal(struct store *store, struct run *run)
{
    struct run_queue *queue = store->runs;
    struct segment *segment = run->segment;
    ASSERT(holds_pool_lock(store));
    ASSERT(run->state == RUN_FILLING && run->layout.first_row == segment->rows);

    uint64_t reserved_bytes = shard_bytes(run);
    run->layout = layout_at_end(segment, run_rows_for(&segment->record.shape, used_sectors(run)));
    space_note_run_sealed(store, run->disks, reserved_bytes, shard_bytes(run));

    queue->last_sealed++;
    run->number = queue->last_sealed;
    segment_add_run(store, segment, &run->layout, run->number);
    segment_view_open(store, segment, &run->view);

    remove_from_filling(queue, run);
    run->state = RUN_SEALED;
    enqueue(queue, run);
    ASSERT_THOROUGH(queue_is_consistent(queue));
}

/* ---- Coding ---- */

/* If the coding fails no write is started, so every column counts as failed. Waits. */
static void code_and_start(struct store *store, struct run *run)
{
    ASSERT(run->state == RUN_SEALED);
    run->state = RUN_CODING;
    mutex_unlock(store->pool_lock);

    int result = run_buffer_encode(&run->buffer, run->segment, &run->layout);
    run->started = result == 0 ? run->view.writable : 0;
    for_each_bit (column, run->started)
        run->writes[column] = run_buffer_start_write(&run->buffer, run->segment, &run->layout,
                                                     column, run->view.disks[column]);

    mutex_lock(store->pool_lock);
    ASSERT(run->state == RUN_CODING);
    run->state = RUN_WRITING;
    condition_wake(&store->runs->run_advanced);
}

static void *coder_thread(void *argument)
{
    struct store *store = argument;
    struct run_queue *queue = store->runs;
    /* It must take a spare core, not the writer's. Without one, writers code for themselves. */
    thread_lower_priority();
    mutex_lock(store->pool_lock);
    while (!queue->closing) {
        struct run *run = find_queued(queue, RUN_SEALED, queue->last_sealed);
        if (run)
            code_and_start(store, run);
        else
            condition_wait(&queue->run_sealed, store->pool_lock);
    }
    mutex_unlock(store->pool_lock);
    return NULL;
}

int runs_start_coder_thread(struct store *store)
{
    if (!store->host->threads)
        return 0;
    return thread_start(&store->runs->coder_thread, "sdfs-code", coder_thread, store);
}

void runs_wake_coder_thread(struct store *store)
{
    condition_wake(&store->runs->run_sealed);
}

void runs_stop_coder_thread(struct store *store)
{
    mutex_lock(store->pool_lock);
    store->runs->closing = true;
    runs_wake_coder_thread(store);
    mutex_unlock(store->pool_lock);
    if (store->host->threads)
        thread_join(store->runs->coder_thread);
}

/* ---- Collecting ---- */

/* Both fields are sets of columns. */
struct write_results {
    uint32_t failed; /* these include the columns that were never started */
    uint32_t out_of_space;
};

/* It is called without the pool lock. */
static struct write_results finish_writes(struct store *store, const struct run *run)
{
    struct write_results results = {.failed = all_columns(run->layout.width)};
    for_each_bit (column, run->started) {
        int result = members_finish(store->members, run->view.disks[column], run->writes[column]);
        if (result == 0)
            results.failed &= ~column_bit(column);
        else if (result == -ENOSPC)
            results.out_of_space |= column_bit(column);
    }
    return results;
}

static void note_failed_columns(struct store *store, struct segment *segment, uint32_t columns)
{
    bool is_news = segment_note_write_failure(store, segment, columns);
    if (is_news)
        store->runs->failed_since_checkpoint = true;
}

static void dequeue(struct run_queue *queue, const struct run *run)
{
    ASSERT(run == queue->oldest && queue->queued_bytes >= total_bytes(run));
    queue->queued_bytes -= total_bytes(run);
    queue->oldest = run->next;
    if (!queue->oldest)
        queue->newest = NULL;
}

/* Waits for the writes of the oldest run, records how they went, and takes it off the queue. */
static void collect_oldest(struct store *store)
{
    struct run_queue *queue = store->runs;
    struct run *run = queue->oldest;
    struct segment *segment = run->segment;
    ASSERT(run->state == RUN_WRITING);
    run->state = RUN_COLLECTING;
    mutex_unlock(store->pool_lock);
    struct write_results results = finish_writes(store, run);
    mutex_lock(store->pool_lock);

    for_each_bit (column, results.out_of_space)
        space_note_refusal(store, segment->record.slots[column]);
    note_failed_columns(store, segment, results.failed);
    space_note_run_written(store, run->disks, shard_bytes(run));
    segment_note_run_written(segment, &run->layout);
    dequeue(queue, run);
    if (count_bits(results.failed) > segment->record.shape.parity) {
        run->state = RUN_UNWRITTEN;
        run->next = queue->unwritten;
        queue->unwritten = run;
    } else {
        free_run(run);
    }
    ASSERT_THOROUGH(queue_is_consistent(queue));
    condition_wake(&queue->run_advanced);
}

/* Moves some run on, the oldest if it can, or else waits for the threads that are doing so. The
 * queue must not be empty. */
static void advance(struct store *store)
{
    struct run_queue *queue = store->runs;
    struct run *sealed = find_queued(queue, RUN_SEALED, queue->last_sealed);
    if (queue->oldest->state == RUN_WRITING)
        collect_oldest(store);
    else if (sealed)
        code_and_start(store, sealed);
    else
        condition_wait(&queue->run_advanced, store->pool_lock);
}

static void collect_up_to(struct store *store, uint64_t last)
{
    while (has_queued_up_to(store->runs, last))
        advance(store);
}

/* Tells whether a run can be collected without waiting. */
static bool writes_have_returned(const struct run *run)
{
    if (run->state != RUN_WRITING)
        return false;
    for_each_bit (column, run->started)
        if (!disk_poll(run->writes[column], 0))
            return false;
    return true;
}

void store_throttle(struct store *store)
{
    const struct run_queue *queue = store->runs;
    ASSERT(holds_pool_lock(store));
    while (queue->oldest &&
           (queue->queued_bytes > QUEUE_LIMIT_BYTES || writes_have_returned(queue->oldest)))
        advance(store);
}

bool store_land_runs(struct store *store)
{
    ASSERT(holds_pool_lock(store));
    if (!store->runs->oldest)
        return false;
    collect_up_to(store, store->runs->last_sealed);
    return true;
}

/* ---- Reading ---- */

static const struct run *find_in_list(const struct run *list, const struct segment *segment,
                                      uint64_t sector)
{
    for (const struct run *run = list; run; run = run->next) {
        uint64_t first = run->layout.first_sector;
        if (run->segment == segment && sector >= first && sector < first + used_sectors(run))
            return run;
    }
    return NULL;
}

bool runs_find(const struct store *store, const struct segment *segment, uint64_t sector,
               struct run_payload *out)
{
    const struct run_queue *queue = store->runs;
    ASSERT(holds_pool_lock(store));
    if (!segment->active)
        return false; /* rule 3 */
    const struct run *run = find_in_list(queue->filling, segment, sector);
    if (!run)
        run = find_in_list(queue->oldest, segment, sector);
    if (!run)
        run = find_in_list(queue->unwritten, segment, sector);
    if (!run)
        return false;
    *out = (struct run_payload){
        .sectors = run->buffer.sectors,
        .first_sector = run->layout.first_sector,
        .length = run->buffer.used_bytes,
    };
    return true;
}

/* ---- Committing ---- */

void runs_checkpoint(struct store *store)
{
    struct run_queue *queue = store->runs;
    ASSERT(holds_both_locks(store));
    ASSERT(!queue->filling);
    queue->last_in_checkpoint = queue->last_sealed;
    queue->failed_since_checkpoint = false;
}

void runs_start_checkpoint_writes(struct store *store)
{
    struct run_queue *queue = store->runs;
    ASSERT(holds_both_locks(store));
    for (;;) {
        struct run *run = find_queued(queue, RUN_SEALED, queue->last_in_checkpoint);
        if (!run)
            break;
        code_and_start(store, run);
    }
    /* Other threads may be coding some. A flush that is queued after their writes covers them, so
     * the commit need not wait for the disks twice. */
    while (find_queued(queue, RUN_CODING, queue->last_in_checkpoint))
        condition_wait(&queue->run_advanced, store->pool_lock);
}

void runs_finish_checkpoint_writes(struct store *store)
{
    struct run_queue *queue = store->runs;
    ASSERT(holds_both_locks(store));
    ASSERT_THOROUGH(!find_queued(queue, RUN_SEALED, queue->last_in_checkpoint));
    ASSERT_THOROUGH(!find_queued(queue, RUN_CODING, queue->last_in_checkpoint));
    collect_up_to(store, queue->last_in_checkpoint);

    /* A disk that was dropped may have lost anything written since its last good flush. */
    for (struct segment *segment = segment_first_active(store); segment;
         segment = segment->next_active) {
        if (segment->last_run > queue->last_flushed)
            note_failed_columns(store, segment, segment_lacking(segment, store->members->writing));
    }
    queue->last_flushed = queue->last_in_checkpoint;
}

void runs_note_committed(struct store *store)
{
    struct run_queue *queue = store->runs;
    ASSERT(holds_both_locks(store));
    ASSERT(queue->last_flushed == queue->last_in_checkpoint);
    ASSERT(!has_queued_up_to(queue, queue->last_in_checkpoint));
    segment_settle_committed(store, queue->last_in_checkpoint);

    struct run **link = &queue->unwritten;
    while (*link) {
        struct run *run = *link;
        if (run->segment->active) {
            link = &run->next;
        } else {
            *link = run->next;
            free_run(run);
        }
    }
    ASSERT_THOROUGH(queue_is_consistent(queue));
}

bool runs_failed_since_checkpoint(const struct store *store)
{
    ASSERT(holds_pool_lock(store));
    return store->runs->failed_since_checkpoint;
}
