/* label.h: the files that say which pool a directory belongs to, and which disk it is.
 *
 * A disk holds MAX_COPIES copies of its label. A set of copies has one bit for each. None of these
 * functions takes the pool lock or needs it. */
#pragma once
#include "fs/disk/disk.h"

enum {
    ALL_LABEL_COPIES = (1 << MAX_COPIES) - 1
};

struct label {
    uint32_t format_version;
    uint8_t pool_id[POOL_ID_BYTES];
    uint64_t disk_id; /* never 0 */
};

void label_encode(const struct label *label, uint8_t sector[SECTOR_BYTES]);
/* Returns 0 or -EBADMSG. Labels of every format version decode. */
int label_decode(const uint8_t sector[SECTOR_BYTES], struct label *out);

/* Gives the label that most of the good copies agree on, and the set of copies that are absent,
 * damaged or different. Copies that differ only in their format version agree, and the label has
 * the highest. It sets neither if it fails, with one of these or with the disk's error:
 *
 *   -ENOENT     every copy is absent or damaged
 *   -EIO        no copy is good, and some could not be read
 *   -ENOTUNIQ   the good copies disagree, with no majority
 *   -ETIMEDOUT  the disk is late */
int label_read(struct disk *disk, enum disk_wait wait, struct label *out, unsigned *bad_copies);
/* Makes the data folder if it is absent, writes that set of copies, and flushes every copy. */
int label_write(struct disk *disk, const struct label *label, unsigned copies, enum disk_wait wait);
/* Reads that set of copies, and durably rewrites those that are not yet of the version of `label`.
 * A power cut on the way costs the disk none of its redundancy, unless the disk is full. Earlier
 * writes of its labels should have been flushed. Returns -EPROTONOSUPPORT, having written nothing,
 * if a copy is newer. */
int label_raise(struct disk *disk, const struct label *label, unsigned copies, enum disk_wait wait);
/* Starts a read that nobody waits for. If the drive is not answering, its health soon shows it. */
void label_ping(struct disk *disk);
