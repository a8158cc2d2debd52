/* meter.h: sizes, times and a job's progress, as people read them. */
#pragma once
#include <jansson.h>
#include <stdint.h>

struct phrase {
    char text[160];
};

struct phrase meter_size(uint64_t bytes);
struct phrase meter_duration(uint64_t seconds);
/* "1 disk", "2 disks". */
struct phrase meter_count(uint64_t count, const char *noun);
/* "repair: 42% (1.2 GiB of 2.9 GiB), 120 MiB/s, 14 s left" */
struct phrase meter_describe(const json_t *progress);

/* On a terminal this redraws the progress bar, which progress_bar_clear erases. Elsewhere it prints
 * a rare plain line. */
void meter_show(const json_t *progress);
