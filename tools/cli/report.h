/* report.h: prints a pool's status, given as the JSON of `sdfs status --json`. */
#pragma once
#include <jansson.h>
#include <stdbool.h>

/* For people. `pool` is the arguments that named it, for the command to run next. */
void report_text(const json_t *status, char *const *pool, int pool_count, bool colour);

void report_prometheus(const json_t *status);
