/* directory.h: tells what a disk's directory holds, and empties it. None of these functions takes
 * the pool lock or needs it. Each int is 0 or the disk's error. */
#pragma once
#include "fs/disk/disk.h"

/* These go from the least to the most that would be lost by emptying the directory. */
enum disk_contents {
    CONTENTS_NONE,     /* at most lost+found */
    CONTENTS_STARTED,  /* at most a lock file, labels and an empty data folder too */
    CONTENTS_METADATA, /* roots or pages too, but no shard */
    CONTENTS_OTHER,    /* shards, or files that are not ours */
};

int disk_contents(struct disk *disk, enum disk_contents *out);
/* Tells whether the directory is known to have no shard at all. One that cannot be listed is not.
 */
bool disk_lacks_shards(struct disk *disk, enum disk_wait wait);
/* Removes the roots and the pages, durably. */
int disk_erase_metadata(struct disk *disk);
/* Removes all that sdfs keeps in the directory, durably. The data folder must be empty. */
int disk_erase(struct disk *disk);
