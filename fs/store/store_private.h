/* store_private.h: the state that the files of this folder share. */
#pragma once
#include "fs/base/bytes.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/store/store.h"

enum {
    SEGMENT_BUCKETS = 1024,
    REAP_BATCH = 512,
    READ_AHEAD_ENTRIES = 48
};

enum run_state {
    RUN_FILLING,
    RUN_SEALED,
    RUN_CODING,
    RUN_WRITING,
    RUN_COLLECTING
};

/* A run that is still in memory. Its buffer holds the data sectors in order, then the parity. */
struct run {
    struct segment_view view; /* its disks are set when it is sealed */
    enum run_state state;
    struct run_layout layout; /* as reserved, until it is sealed */
    struct buffer *buffer;
    size_t used_bytes;
    uint64_t number; /* in order of sealing */
    uint64_t disks;
    int coding_error;
    struct disk_request *writes[MAX_WIDTH];
    struct run *next;
};

struct stream {
    struct segment *segment;
    struct run *run;
    uint64_t owner, last_use;
};

struct store {
    struct members *members;
    struct meta *meta;
    const struct host *host;
    struct mutex *lock;

    /* segment.c */
    struct segment *buckets[SEGMENT_BUCKETS], *dirty_segments, *active_segments;
    size_t cached_segments, eviction_hand;
    struct coder *coders;

    /* writer.c and runs.c */
    struct stream streams[STREAMS];
    uint64_t stream_clock;
    struct run *first_run, *last_run; /* sealed, and not yet written */
    struct run *stranded_runs;        /* whose writes failed; reads use them until they are moved */
    size_t queued_bytes;
    uint64_t sealed_runs, cut_runs, flushed_runs;
    bool shard_failed; /* since the cut */
    pthread_cond_t run_sealed, run_advanced;
    pthread_t coder_thread;
    bool closing;

    /* space.c */
    uint64_t filling_bytes[MAX_DISKS], queued_disk_bytes[MAX_DISKS];
    int64_t refused_until_ms[MAX_DISKS], measured_ms;
    uint64_t settled_full;

    /* reap.c */
    uint64_t reapable[REAP_BATCH];
    size_t reapable_count;
    bool may_have_dead;

    /* ahead.c, fetch.c, reader.c and recover.c */
    struct read_ahead_entry *ahead[READ_AHEAD_ENTRIES];
    size_t ahead_count;
    uint64_t ahead_clock, last_read_segment, last_read_end, neighbourly_reads;
    atomic_bool cold;            /* the latest read had to wait for a disk */
    struct mutex whole_run_lock; /* taken before the pool's lock */
};

/* segment.c */
int segment_create(struct store *store, const struct stripe_shape *shape, const uint8_t *slots,
                   struct segment **out);
/* Counts rows in, or out of, the pool's totals. */
void segment_account(struct store *store, struct segment *segment, unsigned old_rows,
                     unsigned new_rows);
void segment_forget(struct store *store, struct segment *segment);
void segments_free(struct store *store);

/* writer.c */
void streams_seal(struct store *store);
void streams_leave_failed(struct store *store);

/* runs.c */
void run_seal(struct store *store, struct run *run, bool wake_coder);
void runs_discard(struct store *store);
/* `argument` is the store. */
void *runs_coder_thread(void *argument);
const struct run *runs_find(const struct store *store, const struct segment *segment,
                            uint64_t sector);
void runs_drop_stranded(struct store *store, const struct segment *segment);

/* space.c */
/* Chooses the disks and shape of a new segment. */
int space_place(struct store *store, struct stream_rules rules, uint64_t rotation,
                struct stripe_shape *shape, uint8_t slots[MAX_WIDTH], unsigned *row_limit);
/* How many more rows fit on all of a segment's disks. */
unsigned space_rows_left(struct store *store, struct stream_rules rules,
                         const struct segment *segment);

/* reap.c */
int reap_note_dead(struct store *store);

/* sweep.c */
int sweep_uncommitted(struct store *store, unsigned slot);
