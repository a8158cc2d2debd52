/* label.h: the files that say which pool a directory belongs to, and which disk it is. */
#pragma once
#include "fs/disk/disk.h"

struct label {
    uint32_t format_version;
    uint8_t pool_id[POOL_ID_BYTES];
    uint64_t disk_id;
};

void label_encode(const struct label *label, uint8_t sector[SECTOR_BYTES]);
/* Returns 0 or -EBADMSG. Labels of every format version decode. */
int label_decode(const uint8_t sector[SECTOR_BYTES], struct label *out);

/* Sets a bit in `bad_copies` for each copy that is absent or damaged. Returns -ENOENT if none is
 * good, -ENOTUNIQ if good ones disagree with no majority, and -ETIMEDOUT if the disk is late. */
int label_read(struct disk *disk, enum disk_wait wait, struct label *out, unsigned *bad_copies);
/* Writes the given copies, flushes them all, and sees that the data folder exists. */
int label_write(struct disk *disk, const struct label *label, unsigned copies, enum disk_wait wait);
/* Starts a read that nobody waits for. If the drive is not answering, its health soon shows it. */
void label_ping(struct disk *disk);

enum disk_contents {
    CONTENTS_NONE,     /* but for lost+found */
    CONTENTS_STARTED,  /* at most a lock, labels and an empty data folder */
    CONTENTS_METADATA, /* roots or pages too, but no shard */
    CONTENTS_OTHER,
};

int disk_contents(struct disk *disk, enum disk_contents *out);
/* Removes roots and pages, durably. */
int disk_erase_metadata(struct disk *disk);
/* Removes all that sdfs keeps at the top of a disk; the data folder must be empty. */
int disk_erase(struct disk *disk);
