/* crash_images.h: cuts the power on copies of a running world, and checks what each cut leaves.
 *
 * A cut is taken in the middle of a call to the pool, and checked once that call has returned and
 * its outcome is in the history. */
#pragma once
#include "tests/sim/world.h"

enum outage random_power_cut(struct rng *rng);

void crash_images_maybe_take(struct world *world);
void crash_images_check(struct world *world);

/* Requires a copy of the world to survive a power cut and then all the loss it is allowed. */
void require_survives_loss(struct world *world);
