/* progress.c: shows a long job's progress: a bar on a terminal, and plain lines elsewhere. */
#include "tools/code/progress.h"

#include <stdio.h>
#include <time.h>
#include <unistd.h>

#define CLEAR_LINE "\r\033[K"

static double now_s(void)
{
    struct timespec now;
    return clock_gettime(CLOCK_MONOTONIC, &now) ? 0
                                                : (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static bool has_shown(const struct meter *meter)
{
    return meter->shown_s > meter->started_s;
}

static void report(void *context, double fraction)
{
    static const char bar[] = "####################";
    const int width = sizeof(bar) - 1;
    struct meter *meter = context;
    double now = now_s();
    double pause_s = !has_shown(meter) ? 1 : meter->on_terminal ? 0.2 : 10;
    if (now - meter->shown_s < pause_s || fraction <= 0)
        return;
    meter->shown_s = now;

    double elapsed_s = now - meter->started_s;
    if (meter->on_terminal)
        fprintf(stderr, CLEAR_LINE "[%-*.*s] %.1f%%, %.3g %s/s, %.0f s left", width,
                (int)(fraction * width), bar, 100 * fraction, fraction * meter->total / elapsed_s,
                meter->unit, elapsed_s * (1 - fraction) / fraction);
    else
        fprintf(stderr, "sdfs-code: %.1f%% of %.15g %s done\n", 100 * fraction, meter->total,
                meter->unit);
}

struct sd_progress meter_start(struct meter *meter, double total, const char *unit)
{
    double now = now_s();
    *meter = (struct meter){unit, total, now, now, isatty(STDERR_FILENO)};
    return (struct sd_progress){report, meter};
}

void meter_stop(const struct meter *meter)
{
    if (meter->on_terminal && has_shown(meter))
        fputs(CLEAR_LINE, stderr);
}
