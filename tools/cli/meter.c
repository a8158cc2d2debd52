/* meter.c: sizes, times and a job's progress, as people read them. */
#include "tools/cli/meter.h"

#include <inttypes.h>
#include <string.h>

#include "fs/control/text.h"
#include "tools/common/progress_bar.h"

enum {
    LINE_STEP_PERCENT = 10,
    LINE_GAP_MS = 5000
};

struct phrase meter_size(uint64_t bytes)
{
    struct phrase out;
    double amount = (double)bytes / 1024;
    const char *unit = "KMGTPE";
    while (amount >= 1024) {
        amount /= 1024;
        unit++;
    }
    if (bytes < 1024)
        snprintf(out.text, sizeof out.text, "%" PRIu64 " B", bytes);
    else
        snprintf(out.text, sizeof out.text, "%.*f %ciB", amount < 100 ? 1 : 0, amount, *unit);
    return out;
}

struct phrase meter_duration(uint64_t seconds)
{
    struct phrase out;
    uint64_t minutes = seconds / 60, hours = minutes / 60;
    if (minutes < 2)
        snprintf(out.text, sizeof out.text, "%" PRIu64 " s", seconds);
    else if (hours < 1)
        snprintf(out.text, sizeof out.text, "%" PRIu64 " min", minutes);
    else if (hours < 48)
        snprintf(out.text, sizeof out.text, "%" PRIu64 " h %" PRIu64 " min", hours, minutes % 60);
    else
        out = meter_count(hours / 24, "day");
    return out;
}

struct phrase meter_count(uint64_t count, const char *noun)
{
    struct phrase out;
    snprintf(out.text, sizeof out.text, "%" PRIu64 " %s%s", count, noun, count == 1 ? "" : "s");
    return out;
}

static unsigned percent_done(const json_t *progress)
{
    uint64_t done = json_get_number(progress, "done_bytes");
    uint64_t total = json_get_number(progress, "total_bytes");
    if (total == 0)
        return 0;
    if (done >= total)
        return 100;
    return (unsigned)(100 * (double)done / (double)total);
}

struct phrase meter_describe(const json_t *progress)
{
    uint64_t done = json_get_number(progress, "done_bytes");
    uint64_t total = json_get_number(progress, "total_bytes");
    uint64_t elapsed_ms = json_get_number(progress, "elapsed_ms");
    char pace[64] = "";
    if (json_get_bool(progress, "paused")) {
        strcpy(pace, ", paused");
    } else if (elapsed_ms > 0 && done > 0 && done <= total) {
        double rate = 1000 * (double)done / (double)elapsed_ms;
        snprintf(pace, sizeof pace, ", %.16s/s, %.24s left", meter_size((uint64_t)rate).text,
                 meter_duration((uint64_t)((double)(total - done) / rate)).text);
    }
    struct phrase out;
    snprintf(out.text, sizeof out.text, "%.16s: %u%% of %.16s%s", json_get_string(progress, "job"),
             percent_done(progress), meter_size(total).text, pace);
    return out;
}

/* Where there is no terminal for a bar, prints a line now and then. */
static void show_line(const json_t *progress)
{
    static unsigned shown_percent;
    static uint64_t shown_ms;
    unsigned percent = percent_done(progress);
    uint64_t elapsed_ms = json_get_number(progress, "elapsed_ms");
    if (percent < shown_percent + LINE_STEP_PERCENT || elapsed_ms < shown_ms + LINE_GAP_MS)
        return;
    fprintf(stderr, "%s: %u%%\n", json_get_string(progress, "job"), percent);
    shown_percent = percent;
    shown_ms = elapsed_ms;
}

void meter_show(const json_t *progress)
{
    if (!json_is_object(progress))
        return;
    if (progress_bar_is_available())
        progress_bar_draw(percent_done(progress), meter_describe(progress).text);
    else
        show_line(progress);
}
