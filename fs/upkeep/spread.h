/* spread.h: moves segments to disks on which they leave more room for others.
 *
 * Room is of use only where more disks have some than there is parity. So the room on a disk that
 * is added to a full pool is worth nothing until some of the old data has moved to it. */
#pragma once
#include "fs/upkeep/job.h"

/* Moves a few segments at most, and stops once the pool holds more for it. It needs the cleaner
 * lock. Waits. */
int spread_until_gain(struct upkeep *upkeep, bool *gained);
