/* run_image.h: one whole run, read into memory to be checked, decoded and repaired. Nothing here
 * takes or needs the lock. */
#pragma once
#include "fs/store/segment.h"

struct run_image {
    const struct segment_view *view;
    struct run_layout run;
    uint32_t unread;            /* columns that are missing, or gave only an error */
    uint32_t late;              /* columns that have not answered: nothing is known against them */
    uint32_t bad[MAX_RUN_ROWS]; /* by row: the columns that are wrong on their disks */
    uint32_t unknown[MAX_RUN_ROWS]; /* by row: the columns that are wrong here too */
    unsigned solved, whole;         /* a bit for each stripe: tried; fully known */
    unsigned unreadable[MAX_WIDTH]; /* sectors that could not be read */
    unsigned untried[MAX_WIDTH];    /* those of them that may in truth be good */

    /* Private. */
    struct disk_request *reads[MAX_WIDTH];
    unsigned flags[MAX_WIDTH]; /* of each column's latest read */
    uint32_t reading;
    struct buffer *columns[MAX_WIDTH];
    bool asked_former_disks, former_is_late;
};

/* `flags` are for the disks' reads. The view must outlive the image. Gives NULL without memory. */
struct run_image *run_image_start(const struct segment_view *view, const struct run_layout *run,
                                  unsigned flags);
/* Waits for the reads, and verifies every checksum. The `optional` columns are waited for only
 * until they are late, and the others until the limit. Fails only for want of memory. */
int run_image_finish(struct run_image *image, uint32_t optional);
void run_image_free(struct run_image *image);
uint8_t *run_image_sector(const struct run_image *image, unsigned column, unsigned row);

/* Decodes what one stripe's equations determine. Once all its data is known, parity that does not
 * follow from it counts as bad, whatever its checksum says. If the stripe lacks data, the disks
 * are made to try harder, and late ones are waited for. Gives -ETIMEDOUT if one has not answered by
 * then, so a stripe that is left unknown without an error is lost. */
int run_image_solve(struct run_image *image, unsigned number);
/* The same, but in place of waiting it gives -EAGAIN. Call run_image_await, and then this again. */
int run_image_try_solve(struct run_image *image, unsigned number);
int run_image_await(struct run_image *image);

/* These give the number of sectors being written, and start no request if that is 0. */

/* Rewrites a column's bad sectors, but leaves alone a stripe that cannot be recovered. */
struct disk_request *run_image_start_repair(const struct run_image *image, unsigned column,
                                            unsigned flags, unsigned *count);
/* The same, but it waits and flushes. It is the way to write sectors that were not tried. */
int run_image_repair_durably(const struct run_image *image, unsigned column, unsigned flags,
                             unsigned *count);
/* Writes all that is known of a column to another disk. */
struct disk_request *run_image_start_copy(const struct run_image *image, unsigned column,
                                          struct disk *disk, unsigned *count);
