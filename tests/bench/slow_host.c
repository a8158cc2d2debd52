/* slow_host.c: delays the calls of host_posix as disks that seek would. */
#include "tests/bench/slow_host.h"

#include <pthread.h>
#include <string.h>
#include <xxhash.h>

#include "tests/bench/common.h"

enum {
    MAX_HANDLES = 1 << 16
};

struct slow_disk {
    uint64_t device, inode;
    uint64_t head_file, head_offset;
    double idle_at, busy_seconds;
    uint64_t seeks;
    bool data_read;
};

struct slow_file {
    struct slow_disk *disk;
    uint64_t name_hash; /* Identifies the file by its path, even after it is opened again. */
    bool holds_data;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct slow_disk disks[MAX_DISKS];
static size_t disk_count;
static struct slow_file files[MAX_HANDLES];

static void sleep_until(double when)
{
    struct timespec until = {.tv_sec = (time_t)when};
    until.tv_nsec = (long)((when - (double)until.tv_sec) * 1e9);
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
        continue;
}

enum operation {
    READING,
    WRITING,
    FLUSHING
};

/* Queues an operation behind the disk's earlier ones, and returns the time at which it will end. */
static double schedule_operation(int handle, enum operation operation, uint64_t offset,
                                 size_t length)
{
    pthread_mutex_lock(&lock);
    const struct slow_file *file = &files[handle];
    struct slow_disk *disk = file->disk;
    double seconds = SLOW_SEEK_SECONDS;
    if (operation != FLUSHING && disk->head_file == file->name_hash && offset >= disk->head_offset)
        seconds = (double)(offset - disk->head_offset) / SLOW_BYTES_PER_SECOND;
    if (seconds >= SLOW_SEEK_SECONDS) {
        seconds = SLOW_SEEK_SECONDS;
        disk->seeks++;
    }
    seconds += (double)length / SLOW_BYTES_PER_SECOND;
    disk->head_file = operation == FLUSHING ? 0 : file->name_hash;
    disk->head_offset = offset + length;
    if (operation == READING && file->holds_data)
        disk->data_read = true;
    disk->busy_seconds += seconds;
    double now = now_seconds();
    double start = disk->idle_at > now ? disk->idle_at : now;
    double done = start + seconds;
    disk->idle_at = done;
    pthread_mutex_unlock(&lock);
    return done;
}

static int slow_open_directory(void *context, const char *path, struct directory_info *info)
{
    int handle = host_posix.open_directory(context, path, info);
    if (handle < 0)
        return handle;
    info->in_memory = false;
    pthread_mutex_lock(&lock);
    size_t i = 0;
    while (i < disk_count && (disks[i].device != info->device || disks[i].inode != info->inode))
        i++;
    if (i == MAX_DISKS || handle >= MAX_HANDLES)
        errx(1, "too many disks or open files");
    if (i == disk_count)
        disks[disk_count++] = (struct slow_disk){.device = info->device, .inode = info->inode};
    files[handle] = (struct slow_file){.disk = &disks[i]};
    pthread_mutex_unlock(&lock);
    return handle;
}

static int slow_open(void *context, int directory, const char *name, int flags)
{
    int handle = host_posix.open(context, directory, name, flags);
    if (handle < 0)
        return handle;
    if (handle >= MAX_HANDLES)
        errx(1, "too many open files");
    pthread_mutex_lock(&lock);
    files[handle] = (struct slow_file){.disk = files[directory].disk,
                                       .name_hash = XXH3_64bits(name, strlen(name)),
                                       .holds_data = strncmp(name, "data/", 5) == 0};
    pthread_mutex_unlock(&lock);
    return handle;
}

static ssize_t slow_read(void *context, int file, void *bytes, size_t length, uint64_t offset,
                         bool cached_only)
{
    if (cached_only)
        return -EAGAIN;
    double done = schedule_operation(file, READING, offset, length);
    ssize_t result = host_posix.read(context, file, bytes, length, offset, false);
    sleep_until(done);
    return result;
}

static ssize_t slow_write(void *context, int file, const void *bytes, size_t length,
                          uint64_t offset)
{
    double done = schedule_operation(file, WRITING, offset, length);
    ssize_t result = host_posix.write(context, file, bytes, length, offset);
    sleep_until(done);
    return result;
}

static int slow_flush(void *context, int file)
{
    sleep_until(schedule_operation(file, FLUSHING, 0, 0));
    return host_posix.flush(context, file);
}

static int slow_flush_folder(void *context, int directory, const char *name)
{
    sleep_until(schedule_operation(directory, FLUSHING, 0, 0));
    return host_posix.flush_folder(context, directory, name);
}

struct host slow_host(void)
{
    struct host host = host_posix;
    host.open_directory = slow_open_directory;
    host.open = slow_open;
    host.read = slow_read;
    host.write = slow_write;
    host.flush = slow_flush;
    host.flush_folder = slow_flush_folder;
    return host;
}

static double last_idle_at(void)
{
    double last = 0;
    for (size_t i = 0; i < disk_count; i++)
        if (disks[i].idle_at > last)
            last = disks[i].idle_at;
    return last;
}

struct slow_totals slow_host_take_totals(void)
{
    /* A disk counts as idle only after this margin, in which its queue may start another call. */
    const double margin_seconds = 0.002;
    pthread_mutex_lock(&lock);
    for (;;) {
        double until = last_idle_at() + margin_seconds;
        if (until <= now_seconds())
            break;
        pthread_mutex_unlock(&lock);
        sleep_until(until);
        pthread_mutex_lock(&lock);
    }
    struct slow_totals totals = {0};
    for (struct slow_disk *disk = disks; disk < disks + disk_count; disk++) {
        totals.seeks += disk->seeks;
        totals.disks_read += disk->data_read;
        totals.busy_seconds += disk->busy_seconds;
        if (disk->busy_seconds > totals.busiest_seconds)
            totals.busiest_seconds = disk->busy_seconds;
        disk->seeks = 0;
        disk->data_read = false;
        disk->busy_seconds = 0;
    }
    pthread_mutex_unlock(&lock);
    return totals;
}
