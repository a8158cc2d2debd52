/* shard_name.h: the names of shard files, such as data/0000/01/1a7-0123456789abcdef.2 for column 2
 * of segment 0x1a7. See docs/format.md. Nothing here needs a lock. */
#pragma once
#include "fs/meta/segments.h"

enum {
    SHARD_FOLDER_LEVELS = 2, /* between the data folder and a shard */
    SEGMENTS_IN_FOLDER = 256
};

struct shard_id {
    uint64_t segment, salt;
    unsigned column;
};

/* Names the folder that holds the shards of the segments from `number * SEGMENTS_IN_FOLDER` on. */
void shard_folder_name(uint64_t number, char name[DISK_NAME_BYTES]);
void segment_shard_name(const struct segment_record *record, unsigned column,
                        char name[DISK_NAME_BYTES]);
/* Returns false unless segment_shard_name could have made the name. */
bool segment_parse_shard_name(const char *name, struct shard_id *out);
