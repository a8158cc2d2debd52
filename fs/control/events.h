/* events.h: keeps the daemon's latest events for the log, the hook and waiting tools. Each reads
 * at its own pace, so a slow reader misses events and never holds up the pool. */
#pragma once
#include "fs/disk/host.h"

enum {
    EVENT_TEXT_BYTES = 2048
};

struct event_record {
    enum event kind;
    char disk_path[PATH_MAX]; /* or empty */
    char text[EVENT_TEXT_BYTES];
};

/* Whether it is bad news. */
bool events_is_warning(enum event kind);

/* A host's `report`. */
void events_report(void *context, enum event kind, const char *disk_path, const char *message);

/* The cursor of the next event. The first one's is 0. */
uint64_t events_cursor(void);

/* Gives the event at `*cursor` and moves on. A negative `timeout_ms` waits without limit.
 * Returns 0, -ETIMEDOUT, or -ESHUTDOWN once there will be no more. */
int events_next(uint64_t *cursor, int64_t timeout_ms, struct event_record *out);

void events_end(void);
