/* log.h: writes the daemon's events to syslog or to a stream. */
#pragma once
#include <stdio.h>

/* A thread's body: logs every event to `stream`, or to syslog if that is NULL, until they end. */
void *log_thread(void *stream);

/* Prints one escaped line, "PROGRAM: [warning: ]TEXT". */
void log_print(FILE *stream, const char *label, const char *text);
