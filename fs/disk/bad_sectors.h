/* bad_sectors.h: remembers which sectors of a disk's files could not be read, until they are
 * written, so that the drive is not made to fail them again. The caller does the locking. */
#pragma once
#include "fs/disk/disk.h"

enum {
    BAD_RANGES = 256 /* past this many, the oldest is forgotten */
};

enum sector_state {
    SECTORS_UNKNOWN, /* nothing is held against them */
    SECTORS_SUSPECT, /* a read of them all failed, so at least one is bad */
    SECTORS_SKIPPED, /* they follow bad ones, and are taken for the rest of a burst */
    SECTORS_BAD,     /* each failed when it was read alone */
};

struct bad_range {
    struct disk_range sectors;
    enum sector_state state;
    bool failed_twice;   /* so it was no passing error */
    int64_t retry_at_ms; /* if so, not even DISK_INSIST tries them again before this time */
    bool wants_repair; /* a reader has met them, and bad_sectors_take_wanted has yet to give them */
};

/* A table of all zeros is empty. The ranges never overlap, and the oldest comes first. */
struct bad_sectors {
    size_t count;
    struct bad_range ranges[BAD_RANGES];
};

/* Gives the longest range of one state that begins at `first` and does not pass `end`. */
struct bad_range bad_sectors_at(const struct bad_sectors *table, const char *name, uint64_t first,
                                uint64_t end);
/* Replaces whatever was known of those sectors. */
void bad_sectors_add(struct bad_sectors *table, const struct bad_range *range);
void bad_sectors_forget(struct bad_sectors *table, const char *name, uint64_t first, uint64_t end);
void bad_sectors_clear(struct bad_sectors *table);

/* Marks every range that overlaps these sectors as one to repair. */
void bad_sectors_want_repair(struct bad_sectors *table, const char *name, uint64_t first,
                             uint64_t end);
/* Gives one such range, and takes its mark off. Returns false if there is none. */
bool bad_sectors_take_wanted(struct bad_sectors *table, struct disk_range *out);
