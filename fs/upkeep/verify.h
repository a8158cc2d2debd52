/* verify.h: checks one segment, or the metadata, against the disks, and repairs what it may.
 *
 * In all of these, damage is added to `findings` and is not an error. All of them wait. */
#pragma once
#include "fs/pool/verify.h"
#include "fs/upkeep/findings.h"

/* Both fields are sets of members. */
struct repair {
    uint64_t replaced;     /* their columns move to their heirs */
    uint64_t absent_heirs; /* they may be given a column without its data; see `struct consent` */
};

/* Verifies every sector of a segment, and releases the caller's pin on it. It only checks if
 * `repair` is NULL. A repair also rewrites a segment that has lost only dead bytes. */
int verify_segment(struct upkeep *upkeep, struct segment *segment, const struct repair *repair,
                   struct findings *findings);

/* Verifies labels, roots and every copy of every page. A repair leaves proved, and current, each
 * writing member on which all pages are good. */
int verify_metadata(struct upkeep *upkeep, enum verify_mode mode, struct findings *findings);
/* Checks that the records in the database agree with each other. */
int verify_records(struct upkeep *upkeep, struct findings *findings);
