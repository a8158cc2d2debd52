/* run_image.h: one whole run, read into memory to be checked, decoded and repaired.
 *
 * The steps are run_image_start, run_image_finish, run_image_solve for each stripe that is wanted,
 * and then any of the writes. Nothing here takes or needs the pool lock, and one thread at a time
 * uses an image. Rows are counted from the start of the run. */
#pragma once
#include "fs/store/segment_view.h"

/* Only run_image.c changes these fields. Each uint32_t is a set of columns. */
struct run_image {
    const struct segment_view *view;
    struct run_layout run;
    uint32_t unread;                /* those that are missing, or gave only an error */
    uint32_t deleted;               /* those of the unread whose disks have no such shard */
    uint32_t late;                  /* those that have not answered, which is no sign of damage */
    uint32_t bad[MAX_RUN_ROWS];     /* by row: those whose disks did not give a good sector */
    uint32_t unknown[MAX_RUN_ROWS]; /* by row: those of them that have not been decoded either */
    uint32_t rescued[MAX_RUN_ROWS]; /* by row: those of the bad that a last resort has given */
    unsigned unreadable[MAX_WIDTH]; /* by column: how many sectors the drive could not read */
    unsigned untried[MAX_WIDTH];    /* by column: how many were not tried, and so may be good */

    /* Private to run_image.c and run_image_write.c. */
    unsigned solved_stripes; /* a bit for each that there is no more to learn about */
    unsigned whole_stripes;  /* a bit for each whose sectors are all known */
    struct buffer *columns[MAX_WIDTH];
    uint32_t pending; /* those that have a request in `reads` */
    struct disk_request *reads[MAX_WIDTH];
    unsigned read_flags[MAX_WIDTH]; /* of each column's latest read */
    bool asked_last_resorts, last_resort_is_late;
};

/* Starts reading every column, with `flags` for the disks. The view must outlive the image. Returns
 * NULL if memory runs out. */
struct run_image *run_image_start(const struct segment_view *view, const struct run_layout *run,
                                  unsigned flags);
/* Waits for the reads, and verifies every checksum. The `optional` columns are waited for only
 * until they are late, and the others until the limit. The one error is -ENOMEM. */
int run_image_finish(struct run_image *image, uint32_t optional);
/* It abandons the reads that are under way, and accepts NULL. */
void run_image_free(struct run_image *image);
/* Reads from any disk what a column of this run would be there, and tries as hard as it can. */
int run_image_read_insistently(const struct run_image *image, struct disk *disk, unsigned column,
                               struct disk_reply *reply);
/* The sector is good unless it is marked as unknown. */
uint8_t *run_image_sector(const struct run_image *image, unsigned column, unsigned row);

/* Decodes what one stripe's equations determine. Once all its data is known, parity that does not
 * follow from that data counts as bad, whatever its checksum says.
 *
 * If the stripe lacks data, the disks are made to try harder, and late ones are waited for. It
 * returns -ETIMEDOUT if one has not answered by then. So what it leaves unknown without an error is
 * lost. */
int run_image_solve(struct run_image *image, unsigned number);
/* Does the same, but returns -EAGAIN in place of waiting. Call run_image_await, and then this
 * again. */
int run_image_try_solve(struct run_image *image, unsigned number);
/* Waits for more sectors. The one error is -ENOMEM. */
int run_image_await(struct run_image *image);

/* ---- Writing ----
 *
 * Only sectors that are known are written, and `*count` is set to their number. If that is 0, no
 * request is started and NULL is returned. `flags` are for the disk. */

/* Starts rewriting a column's bad sectors. It leaves alone those in a stripe that is not wholly
 * known, unless they were rescued or the column is unread or incomplete. */
struct disk_request *run_image_start_repair(const struct run_image *image, unsigned column,
                                            unsigned flags, unsigned *count);
/* Writes the same sectors, waits for them, and flushes. This is the only safe way to repair a
 * column that has untried sectors. */
int run_image_repair_durably(const struct run_image *image, unsigned column, unsigned flags,
                             unsigned *count);
/* Starts writing all that is known of a column to another disk. If that disk may have supplied some
 * of the column, it is read first and given only what it lacks, so that a power cut cannot spoil
 * it. Returns the error of that read, and then writes nothing. */
int run_image_start_copy(const struct run_image *image, unsigned column, struct disk *disk,
                         struct disk_request **write, unsigned *count);
