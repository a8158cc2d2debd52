/* report_advice.h: the end of `sdfs status`, which says what to run next. */
#pragma once
#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

/* `pool` is how the user named the pool, which each command repeats. */
void report_advice(const json_t *status, char *const *pool, int pool_count);

/* The rest of the report reads the status in the same terms. */
bool report_field_is(const json_t *object, const char *key, const char *word);
/* Returns the first entry of `disks` that has that word for the key, or NULL. */
const json_t *report_find_disk(const json_t *disks, const char *key, const char *word);
/* Tells whether more disks are missing or failing than the pool's parity covers. */
bool report_too_many_are_out(const json_t *status);
/* Returns the disk's state, or "late" whatever state it is in because of that. */
const char *report_trouble_of(const json_t *disk);
int64_t report_scrub_age_s(const json_t *status);
