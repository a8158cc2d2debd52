/* healer.h: runs the reconciler for a mounted pool, without being asked. */
#pragma once
#include "fs/upkeep/job.h"

/* Returns NULL if memory ran out. Release it with free. */
struct healer *healer_new(void);
/* The background thread. `argument` is the upkeep, and it starts with no lock held. */
void *healer_thread(void *argument);
