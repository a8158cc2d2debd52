/* log.c: writes the daemon's events to syslog or to a stream. */
#include "fs/control/log.h"

#include <errno.h>
#include <stdlib.h>
#include <syslog.h>

#include "fs/control/text.h"

void log_print(FILE *stream, const char *label, const char *text)
{
    flockfile(stream);
    fprintf(stream, "%s: %s", program_invocation_short_name, label);
    text_print(stream, text);
    fputc('\n', stream);
    fflush(stream);
    funlockfile(stream);
}

void log_print_event(FILE *stream, const struct event_record *event)
{
    log_print(stream, events_is_warning(event->kind) ? "warning: " : "", event->text);
}

static void print_time(FILE *stream)
{
    time_t now = time(NULL);
    struct tm local;
    if (!localtime_r(&now, &local))
        return;
    char timestamp[40];
    if (strftime(timestamp, sizeof timestamp, "%FT%T%z ", &local) > 0)
        fputs(timestamp, stream);
}

void *log_to_stream_thread(void *stream)
{
    uint64_t cursor = EVENTS_FIRST;
    struct event_record event;
    while (events_next(&cursor, EVENTS_WAIT_FOREVER, &event) == 0) {
        if (stream != stderr)
            print_time(stream);
        log_print_event(stream, &event);
    }
    return NULL;
}

static void to_syslog(const struct event_record *event)
{
    char escaped[4 * EVENT_TEXT_BYTES]; /* each byte may become \xNN */
    FILE *stream = fmemopen(escaped, sizeof escaped, "w");
    if (!stream)
        return;
    text_print(stream, event->text);
    fclose(stream);
    syslog(events_is_warning(event->kind) ? LOG_WARNING : LOG_NOTICE, "%s", escaped);
}

void *log_to_syslog_thread(void *unused)
{
    (void)unused;
    openlog("sdfs", LOG_PID, LOG_DAEMON);
    uint64_t cursor = EVENTS_FIRST;
    struct event_record event;
    while (events_next(&cursor, EVENTS_WAIT_FOREVER, &event) == 0)
        to_syslog(&event);
    return NULL;
}
