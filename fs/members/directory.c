/* directory.c: tells a blank directory from one in use, and empties one. */
#include <errno.h>
#include <string.h>

#include "fs/members/label.h"

static bool is_copy_of(const char *kind, const char *candidate)
{
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name(kind, copy, name);
        if (strcmp(name, candidate) == 0)
            return true;
    }
    return false;
}

static int classify(struct disk *disk, const char *name, enum disk_contents *out)
{
    if (strcmp(name, DATA_FOLDER) == 0) {
        struct disk_reply data;
        int result = disk_perform(disk, &(struct disk_call){DISK_LIST, .name = DATA_FOLDER}, &data);
        *out = result || data.buffer->bytes[0] ? CONTENTS_OTHER : CONTENTS_STARTED;
        buffer_release(data.buffer);
        return result == -ENOTDIR ? 0 : result;
    }
    if (strcmp(name, "lost+found") == 0)
        *out = CONTENTS_NONE;
    else if (strcmp(name, LOCK_FILE) == 0 || is_copy_of("label", name))
        *out = CONTENTS_STARTED;
    else if (is_copy_of("roots", name) || is_copy_of("pages", name))
        *out = CONTENTS_METADATA;
    else
        *out = CONTENTS_OTHER;
    return 0;
}

int disk_contents(struct disk *disk, enum disk_contents *out)
{
    struct disk_reply top;
    int result = disk_perform(disk, &(struct disk_call){DISK_LIST, .name = "."}, &top);
    if (result)
        return result;
    *out = CONTENTS_NONE;
    for (const char *name = (const char *)top.buffer->bytes; *name && result == 0;
         name += strlen(name) + 1) {
        enum disk_contents found;
        result = classify(disk, name, &found);
        *out = found > *out ? found : *out;
    }
    buffer_release(top.buffer);
    return result;
}

static int remove_name(struct disk *disk, const char *name)
{
    return disk_perform(disk, &(struct disk_call){DISK_REMOVE, .name = name}, NULL);
}

static int remove_copies(struct disk *disk, const char *kind)
{
    int result = 0;
    for (unsigned copy = 0; copy < MAX_COPIES && result == 0; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name(kind, copy, name);
        result = remove_name(disk, name);
    }
    return result ? result : disk_perform(disk, &(struct disk_call){.operation = DISK_FLUSH}, NULL);
}

int disk_erase_metadata(struct disk *disk)
{
    int result = remove_copies(disk, "roots");
    return result ? result : remove_copies(disk, "pages");
}

int disk_erase(struct disk *disk)
{
    /* Labels last, so that the disk can be recognised for as long as it holds anything. */
    int result = remove_name(disk, DATA_FOLDER);
    if (result == 0)
        result = disk_erase_metadata(disk);
    if (result == 0)
        result = remove_name(disk, LOCK_FILE);
    return result ? result : remove_copies(disk, "label");
}
