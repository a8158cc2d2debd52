/* crash_images.h: checks what a power cut or a kill would leave, without stopping the simulation.
 *
 * A crash image is a copy of the drives as a crash at one instant would leave them. It is taken in
 * the middle of a call to the pool. It is checked only after that call has returned, because the
 * image may already hold the call's result, which is not in the world's history until then. */
#pragma once
#include "tests/sim/world.h"

/* Returns any kind of outage but OUTAGE_PROCESS. */
enum outage random_power_cut(struct rng *rng);

/* Takes an image with a chance of one in `world->crash_odds`. */
void crash_images_maybe_take(struct world *world);

/* Checks and frees the images taken so far. Each must equal a state in the history, both as it is
 * and after the loss of as many disks and sectors as the pool promises to survive. */
void crash_images_check(struct world *world);

/* Requires a copy of the world to survive a power cut followed by that same loss. */
void require_survives_loss(struct world *world);
