/* events.h: keeps the daemon's latest events for the log, the hook and waiting tools. Each reads
 * at its own pace, so a slow reader misses events and never holds up the pool.
 *
 * A lock of this module guards the events. It may be taken with any other lock held, and no other
 * is taken while it is held. */
#pragma once
#include "fs/disk/host.h"

enum {
    EVENT_TEXT_BYTES = 2048,
    EVENTS_FIRST = 0, /* the cursor of the first event */
};

/* These are timeouts for events_next. */
enum {
    EVENTS_NO_WAIT = 0,
    EVENTS_WAIT_FOREVER = -1
};

struct event_record {
    enum event kind;
    char disk_path[PATH_MAX]; /* or empty */
    char text[EVENT_TEXT_BYTES];
};

/* Tells whether the event is bad news. */
bool events_is_warning(enum event kind);

/* Records an event. It can serve as the `report` of a host, and does not use `context`. */
void events_report(void *context, enum event kind, const char *disk_path, const char *message);

/* Returns the cursor that the next event will have. */
uint64_t events_cursor(void);

/* Gives the event at `*cursor`, and advances the cursor. A reader that has fallen too far behind
 * gets one warning in place of the events that it missed. Returns 0, -ETIMEDOUT, or -ESHUTDOWN if
 * it has read everything and events_end was called. */
int events_next(uint64_t *cursor, int64_t timeout_ms, struct event_record *out);

/* Tells the readers to wait for no more events. */
void events_end(void);
