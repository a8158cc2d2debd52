/* progress.h: turns the codec's progress reports into a bar, or plain lines, on standard error. */
#pragma once
#include "codec/sdcode.h"

/* The fields belong to progress.c. */
struct progress {
    const char *unit;
    double total;
    double started_s;
    double next_report_s; /* reports that come before this time are not shown */
    bool on_terminal;
};

/* Starts timing a job of `total` things that are called `unit`. Nothing shows in its first second.
 * The result borrows `progress` and `unit`. */
struct sd_progress progress_start(struct progress *progress, double total, const char *unit);

/* Erases the bar, if one is shown. */
void progress_stop(void);
