/* directory.c: tells a blank directory from one in use, and empties one. */
#include "fs/members/directory.h"

#include <errno.h>
#include <string.h>

#include "fs/base/error.h"

static bool is_copy_of(const char *kind, const char *name)
{
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char expected[DISK_NAME_BYTES];
        copy_name(kind, copy, expected);
        if (strcmp(expected, name) == 0)
            return true;
    }
    return false;
}

static int list_folder(struct disk *disk, const char *name, enum disk_wait wait,
                       struct disk_reply *listing)
{
    struct disk_call call = {.operation = DISK_LIST, .name = name, .wait = wait};
    return disk_perform(disk, &call, listing);
}

static int look_in_data_folder(struct disk *disk, enum disk_wait wait, bool *is_empty)
{
    struct disk_reply listing;
    TRY(list_folder(disk, DATA_FOLDER, wait, &listing));
    *is_empty = listing.buffer->bytes[0] == '\0';
    buffer_release(listing.buffer);
    return 0;
}

static int classify_data_folder(struct disk *disk, enum disk_contents *out)
{
    bool is_empty = false;
    int result = look_in_data_folder(disk, WAIT_UNTIL_LIMIT, &is_empty);
    if (result && result != -ENOTDIR)
        return result;
    *out = is_empty ? CONTENTS_STARTED : CONTENTS_OTHER;
    return 0;
}

static int classify_name(struct disk *disk, const char *name, enum disk_contents *out)
{
    if (strcmp(name, DATA_FOLDER) == 0)
        return classify_data_folder(disk, out);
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

/* `names` is a listing as DISK_LIST gives it. */
static int classify_names(struct disk *disk, const char *names, enum disk_contents *out)
{
    *out = CONTENTS_NONE;
    for (const char *name = names; *name; name += strlen(name) + 1) {
        enum disk_contents found;
        TRY(classify_name(disk, name, &found));
        if (found > *out)
            *out = found;
    }
    return 0;
}

int disk_contents(struct disk *disk, enum disk_contents *out)
{
    struct disk_reply listing;
    TRY(list_folder(disk, ".", WAIT_UNTIL_LIMIT, &listing));
    int result = classify_names(disk, (const char *)listing.buffer->bytes, out);
    buffer_release(listing.buffer);
    return result;
}

bool disk_lacks_shards(struct disk *disk, enum disk_wait wait)
{
    bool is_empty;
    int result = look_in_data_folder(disk, wait, &is_empty);
    if (result)
        return result == -ENOENT;
    return is_empty;
}

static int remove_name(struct disk *disk, const char *name)
{
    struct disk_call call = {.operation = DISK_REMOVE, .name = name};
    return disk_perform(disk, &call, NULL);
}

static int remove_copies_and_flush(struct disk *disk, const char *kind)
{
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name(kind, copy, name);
        TRY(remove_name(disk, name));
    }
    struct disk_call flush = {.operation = DISK_FLUSH};
    return disk_perform(disk, &flush, NULL);
}

int disk_erase_metadata(struct disk *disk)
{
    /* The roots go first, so that none is left naming pages that are gone. */
    TRY(remove_copies_and_flush(disk, "roots"));
    return remove_copies_and_flush(disk, "pages");
}

int disk_erase(struct disk *disk)
{
    TRY(remove_name(disk, DATA_FOLDER));
    TRY(disk_erase_metadata(disk));
    TRY(remove_name(disk, LOCK_FILE));
    /* The labels go last, so that the disk can be recognised for as long as it holds anything. */
    return remove_copies_and_flush(disk, "label");
}
