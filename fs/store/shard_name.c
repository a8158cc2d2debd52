/* shard_name.c: makes and parses the names of shard files. */
#include "fs/store/shard_name.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FOLDER_FORMAT DATA_FOLDER "/%04" PRIx64 "/%02" PRIx64

enum {
    FOLDERS_IN_FOLDER = 256
};

void shard_folder_name(uint64_t number, char name[DISK_NAME_BYTES])
{
    snprintf(name, DISK_NAME_BYTES, FOLDER_FORMAT, number / FOLDERS_IN_FOLDER,
             number % FOLDERS_IN_FOLDER);
}

static void format_name(struct shard_id shard, char name[DISK_NAME_BYTES])
{
    uint64_t folder = shard.segment / SEGMENTS_IN_FOLDER;
    snprintf(name, DISK_NAME_BYTES, FOLDER_FORMAT "/%" PRIx64 "-%016" PRIx64 ".%u",
             folder / FOLDERS_IN_FOLDER, folder % FOLDERS_IN_FOLDER, shard.segment, shard.salt,
             shard.column);
}

void segment_shard_name(const struct segment_record *record, unsigned column,
                        char name[DISK_NAME_BYTES])
{
    struct shard_id shard = {.segment = record->id, .salt = record->salt, .column = column};
    format_name(shard, name);
}

bool segment_parse_shard_name(const char *name, struct shard_id *out)
{
    const char *slash = strrchr(name, '/');
    if (!slash)
        return false;
    char *end;
    out->segment = strtoull(slash + 1, &end, 16);
    if (*end != '-')
        return false;
    out->salt = strtoull(end + 1, &end, 16);
    if (*end != '.')
        return false;
    unsigned long column = strtoul(end + 1, NULL, 10);
    if (column >= MAX_WIDTH)
        return false;
    out->column = (unsigned)column;

    /* The parsing above is lax. Making the name again checks the folders and every digit. */
    char canonical[DISK_NAME_BYTES];
    format_name(*out, canonical);
    return strcmp(canonical, name) == 0;
}
