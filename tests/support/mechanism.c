/* mechanism.c: serves the test drive's requests one at a time, with the faults it was given. */
#include "tests/support/mechanism.h"

#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum {
    SECTOR_BYTES = 4096,
    MIB = 1 << 20,
    NS_PER_MS = 1000000,
    NS_PER_SECOND = 1000000000,
    /* This is an hour in milliseconds, which keeps sums of nanoseconds far from overflow. */
    MAX_SETTING = 3600000
};

enum setting {
    FAILURE_MS,
    STALL,
    PAUSE_MS,
    READ_MS,
    WRITE_MS,
    WRITE_MS_PER_MIB,
    FAIL_READS,
    FAIL_WRITES,
    FAIL_FLUSHES,
    SETTINGS
};
static const char *const SETTING_NAMES[SETTINGS] = {
    [FAILURE_MS] = "failure_ms",     [STALL] = "stall",
    [PAUSE_MS] = "pause_ms",         [READ_MS] = "read_ms",
    [WRITE_MS] = "write_ms",         [WRITE_MS_PER_MIB] = "write_ms_per_mib",
    [FAIL_READS] = "fail_reads",     [FAIL_WRITES] = "fail_writes",
    [FAIL_FLUSHES] = "fail_flushes",
};

struct counts {
    uint64_t reads, failed_reads, writes, flushes, read_bytes, written_bytes;
};

struct mechanism {
    int image;
    off_t size;

    pthread_mutex_t lock;   /* Guards all below, and is released during every wait. */
    pthread_cond_t changed; /* An order came, or a request ended. */
    bool busy;              /* A request is being served. */
    bool delay_cancelled;   /* The order "recover" came during this request. */
    int64_t settings[SETTINGS];
    struct counts counts;
    uint64_t bad_sectors;
    bool unreadable[]; /* One for each sector. */
};

/* A failure of a lock or a clock is a bug here, and must not pass for a fault of the drive. */
static void must(int error, const char *call)
{
    if (error)
        errx(1, "%s: %s", call, strerror(error));
}

static void lock(struct mechanism *mechanism)
{
    must(pthread_mutex_lock(&mechanism->lock), "pthread_mutex_lock");
}

static void unlock(struct mechanism *mechanism)
{
    must(pthread_mutex_unlock(&mechanism->lock), "pthread_mutex_unlock");
}

static void announce_change(struct mechanism *mechanism)
{
    must(pthread_cond_broadcast(&mechanism->changed), "pthread_cond_broadcast");
}

static void wait_for_change(struct mechanism *mechanism)
{
    must(pthread_cond_wait(&mechanism->changed, &mechanism->lock), "pthread_cond_wait");
}

int mechanism_new(int image, struct mechanism **out)
{
    struct stat attributes;
    if (fstat(image, &attributes) < 0)
        return -errno;
    if (attributes.st_size == 0 || attributes.st_size % SECTOR_BYTES != 0)
        return -EINVAL;
    size_t sectors = (size_t)(attributes.st_size / SECTOR_BYTES);
    struct mechanism *mechanism = calloc(1, sizeof *mechanism + sectors * sizeof(bool));
    if (!mechanism)
        return -ENOMEM;
    mechanism->image = image;
    mechanism->size = attributes.st_size;
    must(pthread_mutex_init(&mechanism->lock, NULL), "pthread_mutex_init");
    must(pthread_cond_init(&mechanism->changed, NULL), "pthread_cond_init");
    *out = mechanism;
    return 0;
}

off_t mechanism_size(const struct mechanism *mechanism)
{
    return mechanism->size;
}

/* ---- Serving one request at a time ---- */

/* Waits until the drive is free. The lock is then held until end_request, except during waits. */
static void begin_request(struct mechanism *mechanism)
{
    lock(mechanism);
    while (mechanism->busy)
        wait_for_change(mechanism);
    mechanism->busy = true;
    mechanism->delay_cancelled = false;
}

static void end_request(struct mechanism *mechanism)
{
    mechanism->busy = false;
    announce_change(mechanism);
    unlock(mechanism);
}

static void stay_busy(struct mechanism *mechanism, int64_t duration_ns)
{
    if (duration_ns == 0)
        return;
    struct timespec end;
    if (clock_gettime(CLOCK_MONOTONIC, &end) < 0)
        err(1, "clock_gettime");
    int64_t end_ns = end.tv_nsec + duration_ns;
    end.tv_sec += (time_t)(end_ns / NS_PER_SECOND);
    end.tv_nsec = (long)(end_ns % NS_PER_SECOND);

    while (!mechanism->delay_cancelled) {
        int error =
            pthread_cond_clockwait(&mechanism->changed, &mechanism->lock, CLOCK_MONOTONIC, &end);
        if (error == ETIMEDOUT)
            return;
        must(error, "pthread_cond_clockwait");
    }
}

static int64_t setting_ns(const struct mechanism *mechanism, enum setting setting)
{
    return mechanism->settings[setting] * NS_PER_MS;
}

/* Waits for any pause and for the request's own service time, and then until any stall ends. */
static void delay_request(struct mechanism *mechanism, int64_t service_ns)
{
    int64_t pause_ns = setting_ns(mechanism, PAUSE_MS);
    mechanism->settings[PAUSE_MS] = 0;
    stay_busy(mechanism, pause_ns + service_ns);
    while (mechanism->settings[STALL])
        wait_for_change(mechanism);
}

/* ---- Sectors ---- */

static bool is_on_drive(const struct mechanism *mechanism, size_t length, off_t offset)
{
    return length <= INT_MAX && offset >= 0 && offset <= mechanism->size - (off_t)length;
}

static bool touches_bad_sector(const struct mechanism *mechanism, size_t length, off_t offset)
{
    off_t end = offset + (off_t)length;
    for (off_t sector = offset / SECTOR_BYTES; sector * SECTOR_BYTES < end; sector++)
        if (mechanism->unreadable[sector])
            return true;
    return false;
}

static void set_unreadable(struct mechanism *mechanism, off_t sector, bool unreadable)
{
    if (mechanism->unreadable[sector])
        mechanism->bad_sectors--;
    if (unreadable)
        mechanism->bad_sectors++;
    mechanism->unreadable[sector] = unreadable;
}

/* A sector that is written only in part stays bad, as the rest of it is still unknown. */
static void remap_written_sectors(struct mechanism *mechanism, size_t length, off_t offset)
{
    off_t first = (offset + SECTOR_BYTES - 1) / SECTOR_BYTES;
    off_t end = (offset + (off_t)length) / SECTOR_BYTES;
    for (off_t sector = first; sector < end; sector++)
        set_unreadable(mechanism, sector, false);
}

/* ---- Requests ---- */

/* An image that fails, as in a full scratch directory, must not pass for an ordered fault. */
static int check_transfer(ssize_t moved, size_t length)
{
    if (moved < 0)
        err(1, "cannot use the image");
    if ((size_t)moved != length)
        errx(1, "the image moved %zd of %zu bytes", moved, length);
    return (int)length;
}

int mechanism_read(struct mechanism *mechanism, void *bytes, size_t length, off_t offset)
{
    if (!is_on_drive(mechanism, length, offset))
        return -EINVAL;
    begin_request(mechanism);
    mechanism->counts.reads++;
    mechanism->counts.read_bytes += length;
    delay_request(mechanism, setting_ns(mechanism, READ_MS));

    int result = -EIO;
    if (mechanism->settings[FAIL_READS]) {
        mechanism->counts.failed_reads++;
    } else if (touches_bad_sector(mechanism, length, offset)) {
        mechanism->counts.failed_reads++;
        stay_busy(mechanism, setting_ns(mechanism, FAILURE_MS));
    } else {
        result = check_transfer(pread(mechanism->image, bytes, length, offset), length);
    }
    end_request(mechanism);
    return result;
}

int mechanism_write(struct mechanism *mechanism, const void *bytes, size_t length, off_t offset)
{
    if (!is_on_drive(mechanism, length, offset))
        return -EINVAL;
    begin_request(mechanism);
    mechanism->counts.writes++;
    mechanism->counts.written_bytes += length;
    int64_t transfer_ns = setting_ns(mechanism, WRITE_MS_PER_MIB) / MIB * (int64_t)length;
    delay_request(mechanism, setting_ns(mechanism, WRITE_MS) + transfer_ns);

    int result = -EIO;
    if (!mechanism->settings[FAIL_WRITES]) {
        result = check_transfer(pwrite(mechanism->image, bytes, length, offset), length);
        remap_written_sectors(mechanism, length, offset);
    }
    end_request(mechanism);
    return result;
}

int mechanism_flush(struct mechanism *mechanism)
{
    begin_request(mechanism);
    mechanism->counts.flushes++;
    delay_request(mechanism, 0);
    int result = mechanism->settings[FAIL_FLUSHES] ? -EIO : 0;
    end_request(mechanism);
    return result;
}

/* ---- Orders and reports ---- */

/* Tells whether `order` is `name`, a space and a number from 0 to `most`. */
static bool parse_order(const char *order, const char *name, int64_t most, int64_t *number)
{
    size_t name_length = strlen(name);
    if (strncmp(order, name, name_length) != 0 || order[name_length] != ' ')
        return false;
    const char *digits = order + name_length + 1;
    char *end;
    errno = 0;
    *number = strtoll(digits, &end, 10);
    return errno == 0 && end != digits && *end == '\0' && *number >= 0 && *number <= most;
}

static int obey_locked(struct mechanism *mechanism, const char *order)
{
    int64_t number;
    if (strcmp(order, "recover") == 0) {
        memset(mechanism->settings, 0, sizeof mechanism->settings);
        mechanism->delay_cancelled = true;
        return 0;
    }
    if (strcmp(order, "reset_counts") == 0) {
        mechanism->counts = (struct counts){0};
        return 0;
    }
    if (parse_order(order, "unreadable", mechanism->size - 1, &number)) {
        set_unreadable(mechanism, number / SECTOR_BYTES, true);
        return 0;
    }
    for (unsigned setting = 0; setting < SETTINGS; setting++) {
        if (parse_order(order, SETTING_NAMES[setting], MAX_SETTING, &number)) {
            mechanism->settings[setting] = number;
            return 0;
        }
    }
    return -EINVAL;
}

int mechanism_obey(struct mechanism *mechanism, const char *order)
{
    lock(mechanism);
    int result = obey_locked(mechanism, order);
    announce_change(mechanism);
    unlock(mechanism);
    return result;
}

int mechanism_report(struct mechanism *mechanism, char *text, size_t size)
{
    lock(mechanism);
    const struct counts *counts = &mechanism->counts;
    int length = snprintf(text, size,
                          "reads %" PRIu64 "\n"
                          "failed_reads %" PRIu64 "\n"
                          "writes %" PRIu64 "\n"
                          "flushes %" PRIu64 "\n"
                          "read_bytes %" PRIu64 "\n"
                          "written_bytes %" PRIu64 "\n"
                          "bad_sectors %" PRIu64 "\n"
                          "busy %d\n",
                          counts->reads, counts->failed_reads, counts->writes, counts->flushes,
                          counts->read_bytes, counts->written_bytes, mechanism->bad_sectors,
                          mechanism->busy);
    unlock(mechanism);
    return length < 0 || (size_t)length >= size ? -ENOBUFS : length;
}
