/* progress.c: turns the codec's progress reports into a bar, or plain lines, on standard error. */
#include "tools/code/progress.h"

#include <stdio.h>
#include <time.h>

#include "tools/common/progress_bar.h"

#define FIRST_REPORT_S 1.0
#define BAR_INTERVAL_S 0.2
#define LINE_INTERVAL_S 10.0

static double now_s(void)
{
    struct timespec now;
    if (clock_gettime(CLOCK_MONOTONIC, &now) != 0)
        return 0;
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static void draw_bar(const struct progress *progress, double fraction, double elapsed_s)
{
    double rate = fraction * progress->total / elapsed_s;
    double left_s = elapsed_s * (1 - fraction) / fraction;
    char caption[128];
    snprintf(caption, sizeof caption, "%.1f%%, %.3g %s/s, %.0f s left", 100 * fraction, rate,
             progress->unit, left_s);
    progress_bar_draw((unsigned)(100 * fraction), caption);
}

static void report(void *context, double fraction)
{
    struct progress *progress = context;
    double now = now_s();
    if (now < progress->next_report_s || fraction <= 0)
        return;

    if (progress->on_terminal) {
        draw_bar(progress, fraction, now - progress->started_s);
        progress->next_report_s = now + BAR_INTERVAL_S;
    } else {
        fprintf(stderr, "sdfs-code: %.1f%% of %.15g %s done\n", 100 * fraction, progress->total,
                progress->unit);
        progress->next_report_s = now + LINE_INTERVAL_S;
    }
}

struct sd_progress progress_start(struct progress *progress, double total, const char *unit)
{
    double now = now_s();
    *progress = (struct progress){
        .unit = unit,
        .total = total,
        .started_s = now,
        .next_report_s = now + FIRST_REPORT_S,
        .on_terminal = progress_bar_is_available(),
    };
    return (struct sd_progress){.report = report, .context = progress};
}

void progress_stop(void)
{
    progress_bar_clear();
}
