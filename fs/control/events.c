/* events.c: a ring of the daemon's latest events. */
#include "fs/control/events.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "fs/base/clock.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"

enum {
    RING_EVENTS = 256
};

/* These are static because a thread that is stuck on a disk may report until the process ends. */
static struct mutex lock = MUTEX_INITIALIZER;
static pthread_cond_t changed;
static struct event_record ring[RING_EVENTS];
static uint64_t reported; /* how many events there have ever been */
static bool ended;

static void init_condition(void)
{
    condition_init(&changed);
}

static void lock_ring(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    must(pthread_once(&once, init_condition));
    mutex_lock(&lock);
}

bool events_is_warning(enum event kind)
{
    return kind != EVENT_NOTICE && kind != EVENT_DISK_RETURNED && kind != EVENT_DAMAGE_REPAIRED;
}

void events_report(void *context, enum event kind, const char *disk_path, const char *message)
{
    (void)context;
    lock_ring();
    struct event_record *record = &ring[reported % RING_EVENTS];
    reported++;
    record->kind = kind;
    snprintf(record->disk_path, sizeof record->disk_path, "%s", disk_path ? disk_path : "");
    snprintf(record->text, sizeof record->text, "%s", message);
    condition_wake(&changed);
    mutex_unlock(&lock);
}

uint64_t events_cursor(void)
{
    lock_ring();
    uint64_t cursor = reported;
    mutex_unlock(&lock);
    return cursor;
}

/* Returns once there is an event at `cursor`, the events have ended, or the time is up. */
static void wait_for_event(uint64_t cursor, int64_t timeout_ms)
{
    int64_t deadline_ms = clock_now_ms() + timeout_ms;
    while (cursor == reported && !ended) {
        int64_t left_ms = deadline_ms - clock_now_ms();
        if (timeout_ms == EVENTS_WAIT_FOREVER)
            condition_wait(&changed, &lock);
        else if (left_ms > 0)
            condition_wait_ms(&changed, &lock, left_ms);
        else
            return;
    }
}

/* Moves the cursor to the oldest event in the ring, and makes up a warning about those before. */
static void skip_dropped_events(uint64_t *cursor, struct event_record *out)
{
    uint64_t oldest = reported - RING_EVENTS;
    out->kind = EVENT_WARNING;
    out->disk_path[0] = '\0';
    snprintf(out->text, sizeof out->text, "%" PRIu64 " messages came too fast and were dropped",
             oldest - *cursor);
    *cursor = oldest;
}

int events_next(uint64_t *cursor, int64_t timeout_ms, struct event_record *out)
{
    int error = 0;
    lock_ring();
    wait_for_event(*cursor, timeout_ms);
    uint64_t unread = reported - *cursor;
    if (unread == 0) {
        error = ended ? -ESHUTDOWN : -ETIMEDOUT;
    } else if (unread > RING_EVENTS) {
        skip_dropped_events(cursor, out);
    } else {
        *out = ring[*cursor % RING_EVENTS];
        *cursor += 1;
    }
    mutex_unlock(&lock);
    return error;
}

void events_end(void)
{
    lock_ring();
    ended = true;
    condition_wake(&changed);
    mutex_unlock(&lock);
}
