/* damage.h: lists the files that have ranges beyond recovery. */
#pragma once
#include <jansson.h>
#include <stdbool.h>

/* A client's `on_item` that gathers files in a JSON array. */
bool damage_gather(void *array, json_t *file);

/* Prints one file, as commands_damaged_file describes it, on one line. */
void damage_print_file(const json_t *file);

/* Prints a scrub's report, which has its "damaged_files". */
void damage_print_report(const json_t *report);
