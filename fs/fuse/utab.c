/* utab.c: keeps a pool's entry in libmount's table of user-space options. */
#include "fs/fuse/utab.h"

#include <errno.h>
#include <libmount.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/fuse/mounts.h"

#define UTAB_PATH "/run/mount/utab"

/* The entry does not bear the mount's own source. If it did, mount(8) would take it for its own
 * and would not record the options that it keeps there, such as _netdev and x-systemd.*. */
#define ENTRY_SOURCE "sdfs-daemon"

enum {
    TIMEOUT_MS = 1000,
    REMOVALS_MAX = 8,
};

/* libmount has no public call that reads the table. */
static bool has_entry(const char *point)
{
    char wanted[4 * PATH_MAX + 64];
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

/* Removes the newest entry for `unmounted`, or adds `mounted`. The other is NULL. */
static int update_table(const char *unmounted, struct libmnt_fs *mounted)
{
    struct libmnt_update *update = mnt_new_update();
    if (!update)
        return -ENOMEM;
    int error = mnt_update_set_fs(update, 0, unmounted, mounted);
    if (!error)
        error = mnt_update_table(update, NULL);
    mnt_free_update(update);
    return error > 0 || error == -MNT_ERR_LOCK ? -EIO : error;
}

/* The entry that mount(8) may have added for the pool is newer than ours, so it goes too. Those of
 * filesystems that the pool covered are older, and stay. */
static int remove_entries(const char *point)
{
    int error = 0;
    for (int i = 0; i < REMOVALS_MAX && !error && has_entry(point); i++)
        error = update_table(point, NULL);
    return error;
}

static int replace_entries(const char *point)
{
    int error = remove_entries(point);
    if (error)
        return error;
    struct libmnt_fs *entry = mnt_new_fs();
    if (entry && mnt_fs_set_source(entry, ENTRY_SOURCE) == 0 &&
        mnt_fs_set_target(entry, point) == 0 && mnt_fs_set_options(entry, "x-sdfs.helper") == 0)
        error = update_table(NULL, entry);
    else
        error = -ENOMEM;
    mnt_unref_fs(entry);
    return error;
}

struct change {
    int (*apply)(const char *point);
    char point[PATH_MAX];
    int error;
    atomic_int owners; /* the caller may give up on the thread */
};

static void release_change(struct change *change)
{
    if (atomic_fetch_sub(&change->owners, 1) == 1)
        free(change);
}

static void *change_thread(void *context)
{
    struct change *change = context;
    change->error = change->apply(change->point);
    release_change(change);
    return NULL;
}

/* libmount waits for the table's lock with signals blocked, and any user can hold that lock. */
static int apply_in_time(int (*apply)(const char *point), const char *point)
{
    /* A pool that covers the table would have to answer its own daemon. */
    if (geteuid() != 0 || path_is_within(UTAB_PATH, point))
        return 0;
    struct change *change = malloc(sizeof *change);
    if (!change)
        return -ENOMEM;
    *change = (struct change){.apply = apply, .owners = 2};
    snprintf(change->point, sizeof change->point, "%s", point);

    pthread_t thread;
    int error = thread_start(&thread, "sdfs-utab", change_thread, change);
    if (error) {
        free(change);
        return error;
    }
    struct timespec deadline = clock_deadline(CLOCK_REALTIME, TIMEOUT_MS);
    if (pthread_timedjoin_np(thread, NULL, &deadline) == 0) {
        error = change->error;
    } else {
        must(pthread_detach(thread));
        error = -ETIMEDOUT;
    }
    release_change(change);
    return error;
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
