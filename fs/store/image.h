/* image.h: one whole run, read into memory to be checked, decoded and mended. Nothing here takes
 * or needs the lock. */
#pragma once
#include "fs/store/segment.h"

struct image {
    const struct segment_view *view;
    struct run_layout run;
    uint32_t unread;                /* columns that gave nothing at all */
    uint32_t bad[MAX_RUN_ROWS];     /* by row: the columns that are wrong on their disks */
    uint32_t unknown[MAX_RUN_ROWS]; /* by row: the columns that are wrong here too */
    unsigned solved, whole;         /* a bit for each stripe: tried; fully known */
    unsigned unreadable[MAX_WIDTH]; /* sectors that gave an error */

    /* Private. */
    struct disk_request *reads[MAX_WIDTH];
    uint32_t reading;
    struct buffer *columns[MAX_WIDTH];
    bool asked_former_disks;
};

/* `flags` are for the disks' reads. The view must outlive the image. Gives NULL without memory. */
struct image *image_start(const struct segment_view *view, const struct run_layout *run,
                          unsigned flags);
/* Waits for the reads, and verifies every checksum. Fails only for want of memory. */
int image_finish(struct image *image);
void image_free(struct image *image);
uint8_t *image_sector(const struct image *image, unsigned column, unsigned row);

/* Decodes what one stripe's equations determine. Once all its data is known, parity that does not
 * follow from it counts as bad, whatever its checksum says. */
int image_solve(struct image *image, unsigned number);

/* These give the number of sectors being written, and start no request if that is 0. */

/* Rewrites a column's bad sectors, but leaves alone a stripe that cannot be recovered. */
struct disk_request *image_start_mend(const struct image *image, unsigned column, unsigned flags,
                                      unsigned *count);
/* Writes all that is known of a column to another disk. */
struct disk_request *image_start_copy(const struct image *image, unsigned column, struct disk *disk,
                                      unsigned *count);
