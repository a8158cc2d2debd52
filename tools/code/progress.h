/* progress.h: shows a long job's progress on standard error. */
#pragma once
#include "codec/sdcode.h"

struct meter {
    const char *unit;
    double total;
    double started_s, shown_s;
    bool on_terminal;
};

/* The job is `total` of `unit`. Nothing shows in its first second. The result borrows `meter`. */
struct sd_progress meter_start(struct meter *meter, double total, const char *unit);
void meter_stop(const struct meter *meter);
