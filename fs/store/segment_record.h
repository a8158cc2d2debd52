/* segment_record.h: what segment.c asks about a record. segment.h has the questions that others
 * ask. Nothing here changes a segment. */
#pragma once
#include "fs/store/segment.h"

/* These two check a record that came from the database. Its shape must be valid. */
bool segment_has_valid_columns(const struct segment *segment);
bool segment_run_is_valid(const struct stripe_shape *shape, const struct run_layout *run);
