/* reference.h: a slow implementation of the codes, straight from their definition. It shares no
 * code with codec/, so the tests can use it as an oracle. */
#pragma once
#include "codec/sdcode.h"

/* Tells whether every check sums to zero over a stripe. */
bool reference_is_codeword(const struct sd_params *params, unsigned rows, uint8_t *const *sectors,
                           size_t bytes);

/* Tells whether a verdict names m disks and s other sectors that the checks do not determine. */
bool reference_is_counterexample(const struct sd_params *params, const struct sd_verdict *verdict);

/* Sets `known` for each sector that survives or that the checks determine, by eliminating the
 * whole parity-check matrix over single bits. */
void reference_known(const struct sd_params *params, unsigned rows, const bool *erased,
                     bool *known);
