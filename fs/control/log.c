/* log.c: writes the daemon's events to syslog or to a stream. */
#include "fs/control/log.h"

#include <errno.h>
#include <stdlib.h>
#include <syslog.h>

#include "fs/control/events.h"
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

static void to_stream(FILE *stream, const struct event_record *event)
{
    char version[40];
    struct tm local;
    time_t now = time(NULL);
    if (stream != stderr && localtime_r(&now, &local) &&
        strftime(version, sizeof version, "%FT%T%z ", &local))
        fputs(version, stream);
    log_print(stream, events_is_warning(event->kind) ? "warning: " : "", event->text);
}

static void to_syslog(const struct event_record *event)
{
    char escaped[4 * EVENT_TEXT_BYTES];
    FILE *stream = fmemopen(escaped, sizeof escaped, "w");
    if (!stream)
        return;
    text_print(stream, event->text);
    fclose(stream);
    syslog(events_is_warning(event->kind) ? LOG_WARNING : LOG_NOTICE, "%s", escaped);
}

void *log_thread(void *stream)
{
    if (!stream)
        openlog("sdfs", LOG_PID, LOG_DAEMON);
    struct event_record event;
    for (uint64_t cursor = 0; events_next(&cursor, -1, &event) == 0;) {
        if (stream)
            to_stream(stream, &event);
        else
            to_syslog(&event);
    }
    return NULL;
}
