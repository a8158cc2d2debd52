/* log.h: writes the daemon's events to syslog or to a stream. */
#pragma once
#include <stdio.h>

#include "fs/control/events.h"

/* These are the bodies of threads, which log every event until events_end. The first takes a
 * `FILE *`, and puts the time before each line unless that is standard error. */
void *log_to_stream_thread(void *stream);
void *log_to_syslog_thread(void *unused);

/* Prints "PROGRAM: ", the label and the escaped text, as one line. */
void log_print(FILE *stream, const char *label, const char *text);
/* The same, with the label "warning: " if the event is one. */
void log_print_event(FILE *stream, const struct event_record *event);
