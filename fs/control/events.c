/* events.c: a ring of the daemon's latest events. */
#include "fs/control/events.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "fs/base/clock.h"

enum {
    RING_EVENTS = 256
};

/* Static, because a thread that is stuck on a disk may report at any time until the exit. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static struct event_record ring[RING_EVENTS];
static uint64_t reported;
static bool ended;

bool events_is_warning(enum event kind)
{
    return kind != EVENT_NOTICE && kind != EVENT_DISK_RETURNED && kind != EVENT_DAMAGE_REPAIRED;
}

void events_report(void *context, enum event kind, const char *disk_path, const char *message)
{
    (void)context;
    pthread_mutex_lock(&lock);
    struct event_record *record = &ring[reported++ % RING_EVENTS];
    record->kind = kind;
    snprintf(record->disk_path, sizeof record->disk_path, "%s", disk_path ? disk_path : "");
    snprintf(record->text, sizeof record->text, "%s", message);
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
}

uint64_t events_cursor(void)
{
    pthread_mutex_lock(&lock);
    uint64_t cursor = reported;
    pthread_mutex_unlock(&lock);
    return cursor;
}

int events_next(uint64_t *cursor, int64_t timeout_ms, struct event_record *out)
{
    struct timespec deadline = clock_deadline(CLOCK_REALTIME, timeout_ms > 0 ? timeout_ms : 0);
    bool late = timeout_ms == 0;
    int result = 0;
    pthread_mutex_lock(&lock);
    while (*cursor == reported && !ended && !late)
        late = (timeout_ms < 0 ? pthread_cond_wait(&changed, &lock)
                               : pthread_cond_timedwait(&changed, &lock, &deadline)) != 0;
    if (*cursor == reported) {
        result = ended ? -ESHUTDOWN : -ETIMEDOUT;
    } else if (reported - *cursor <= RING_EVENTS) {
        *out = ring[(*cursor)++ % RING_EVENTS];
    } else {
        out->kind = EVENT_WARNING;
        out->disk_path[0] = '\0';
        snprintf(out->text, sizeof out->text, "%" PRIu64 " messages came too fast and were dropped",
                 reported - RING_EVENTS - *cursor);
        *cursor = reported - RING_EVENTS;
    }
    pthread_mutex_unlock(&lock);
    return result;
}

void events_end(void)
{
    pthread_mutex_lock(&lock);
    ended = true;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
}
