/* runs.h: the runs that are in memory, from their first byte until they are on the disks. runs.c
 * opens with their states and rules. Only the files of this folder use this header. */
#pragma once
#include "fs/store/store.h"

struct run;
struct run_queue;

int run_queue_new(struct run_queue **out);
/* Drops every run, and abandons its writes. The coder thread must have stopped. It needs no lock,
 * and accepts NULL. */
void run_queue_free(struct run_queue *queue);

/* The coder thread encodes sealed runs and starts their writes. A host without threads has none.
 * Starting it needs no lock, and it is stopped without the pool lock. */
int runs_start_coder_thread(struct store *store);
void runs_stop_coder_thread(struct store *store);

/* ---- Filling ---- */

/* Begins a run of up to `rows` rows at the end of an open segment, which must have no other run
 * that is filling. The queue owns the run, and the caller may use it until it seals it. */
int run_open(struct store *store, struct segment *segment, unsigned rows, struct run **out);
/* Copies in as many of the bytes as fit, and sets the length, segment and position of `extent`. */
void run_append(struct run *run, const uint8_t *bytes, size_t length, struct extent *extent);
bool run_is_full(const struct run *run);
/* Shrinks the run to fit its bytes, adds it to its segment, and queues it to be written. */
void run_seal(struct store *store, struct run *run);
/* Tells the coder thread that a run has been sealed. */
void runs_wake_coder_thread(struct store *store);

/* ---- Reading ---- */

/* The payload that a run holds so far. Those bytes never change. */
struct run_payload {
    struct buffer *sectors; /* its data sectors in order; hold it before the pool lock is dropped */
    unsigned first_sector;  /* in the segment's payload */
    size_t length;
};

/* Finds the run in memory that holds a sector of a segment's payload. Returns false if there is
 * none, in which case the sector must be read from the disks. */
bool runs_find(const struct store *store, const struct segment *segment, uint64_t sector,
               struct run_payload *out);

/* ---- Committing: in this order, and with the commit lock held too ---- */

/* Makes all the runs that are sealed the checkpoint's. No run may be filling. */
void runs_checkpoint(struct store *store);
/* Returns once the writes of all the checkpoint's runs are queued on their disks. Waits. */
void runs_start_checkpoint_writes(struct store *store);
/* Collects those writes, and counts as failed the columns whose disks have been dropped. Waits. */
void runs_finish_checkpoint_writes(struct store *store);
/* Call it once the root is durable. The segments that the root names in full are then no longer
 * active (segment.h), and their unwritten runs are dropped. */
void runs_note_committed(struct store *store);

/* Tells whether a column has become incomplete since the checkpoint. The pool lock is enough. */
bool runs_failed_since_checkpoint(const struct store *store);
