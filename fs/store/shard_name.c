/* shard_name.c: makes and parses the names of shard files. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/store/store_private.h"

void segment_shard_name(const struct segment_record *record, unsigned column,
                        char name[DISK_NAME_BYTES])
{
    snprintf(name, DISK_NAME_BYTES,
             DATA_FOLDER "/%04" PRIx64 "/%02" PRIx64 "/%" PRIx64 "-%016" PRIx64 ".%u",
             record->id >> 16, record->id >> 8 & 255, record->id, record->salt, column);
}

bool segment_parse_shard_name(const char *name, struct shard_id *out)
{
    const char *slash = strrchr(name, '/');
    struct segment_record named;
    char *end, canonical[DISK_NAME_BYTES];
    if (!slash)
        return false;
    named.id = strtoull(slash + 1, &end, 16);
    named.salt = *end == '-' ? strtoull(end + 1, &end, 16) : 0;
    unsigned long column = *end == '.' ? strtoul(end + 1, NULL, 10) : MAX_WIDTH;
    *out = (struct shard_id){named.id, named.salt, (unsigned)column};
    segment_shard_name(&named, out->column, canonical);
    return column < MAX_WIDTH && strcmp(canonical, name) == 0;
}
