/* utab.c: keeps a pool's entry in libmount's table of user-space options. */
#include "fs/fuse/utab.h"

#include <errno.h>
#include <libmount.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/error.h"
#include "fs/base/path.h"
#include "fs/base/thread.h"
#include "fs/fuse/mounts.h"

#define UTAB_PATH "/run/mount/utab"

/* The entry does not bear the mount's own source. If it did, mount(8) would take it for its own
 * and would not record the options that it keeps there, such as _netdev and x-systemd.*. */
#define ENTRY_SOURCE "sdfs-daemon"

enum {
    TIMEOUT_MS = 1000,
    REMOVALS_MAX = 8,
    ESCAPED_PATH_MAX = 4 * PATH_MAX, /* the table writes a space as \040, and so on */
};

/* libmount has no public call that reads the table. */
static bool has_entry(const char *point)
{
    char wanted[ESCAPED_PATH_MAX + 64];
    char *escaped = mnt_mangle(point);
    if (!escaped)
        return false;
    snprintf(wanted, sizeof wanted, "SRC=" ENTRY_SOURCE " TARGET=%s ", escaped);
    free(escaped);

    FILE *table = fopen(UTAB_PATH, "re");
    if (!table)
        return false;
    char *line = NULL;
    size_t capacity = 0;
    bool found = false;
    while (!found && getline(&line, &capacity, table) > 0)
        found = strstr(line, wanted) != NULL;
    free(line);
    fclose(table);
    return found;
}

/* Writes an update for which mnt_update_set_fs returned `status`, and frees it. */
static int finish_update(struct libmnt_update *update, int status)
{
    if (status == 0)
        status = mnt_update_table(update, NULL);
    mnt_free_update(update);
    /* libmount has results of its own beside errno values. */
    if (status > 0 || status == -MNT_ERR_LOCK)
        return -EIO;
    return status;
}

static int remove_newest_entry(const char *point)
{
    struct libmnt_update *update = mnt_new_update();
    if (!update)
        return -ENOMEM;
    int status = mnt_update_set_fs(update, 0, point, NULL);
    return finish_update(update, status);
}

static int add_entry(struct libmnt_fs *entry)
{
    struct libmnt_update *update = mnt_new_update();
    if (!update)
        return -ENOMEM;
    int status = mnt_update_set_fs(update, 0, NULL, entry);
    return finish_update(update, status);
}

/* The entry that mount(8) may have added for the pool is newer than ours, so it goes too. Those of
 * filesystems that the pool covered are older, and stay. */
static int remove_entries(const char *point)
{
    for (int i = 0; i < REMOVALS_MAX && has_entry(point); i++)
        TRY(remove_newest_entry(point));
    return 0;
}

static int describe_entry(struct libmnt_fs *entry, const char *point)
{
    TRY(mnt_fs_set_source(entry, ENTRY_SOURCE));
    TRY(mnt_fs_set_target(entry, point));
    return mnt_fs_set_options(entry, "x-sdfs.helper");
}

static int replace_entries(const char *point)
{
    TRY(remove_entries(point));
    struct libmnt_fs *entry = mnt_new_fs();
    if (!entry)
        return -ENOMEM;
    int error = -ENOMEM;
    if (describe_entry(entry, point) == 0)
        error = add_entry(entry);
    mnt_unref_fs(entry);
    return error;
}

struct change {
    int (*apply)(const char *point);
    char point[PATH_MAX];
};

static int make_change(void *context)
{
    const struct change *change = context;
    return change->apply(change->point);
}

/* libmount waits for the table's lock with signals blocked, and any user can hold that lock. */
static int apply_in_time(int (*apply)(const char *point), const char *point)
{
    if (geteuid() != 0)
        return 0;
    /* A pool that covers the table would have to answer its own daemon. */
    if (path_is_within(UTAB_PATH, point))
        return 0;
    struct change change = {.apply = apply};
    snprintf(change.point, sizeof change.point, "%s", point);
    return thread_call_within("sdfs-utab", make_change, &change, sizeof change, TIMEOUT_MS);
}

int utab_add(const char *point)
{
    return apply_in_time(replace_entries, point);
}

void utab_prune(const char *point)
{
    struct mount_info mount;
    if (!mounts_pool_at(point, &mount))
        (void)apply_in_time(remove_entries, point);
}
