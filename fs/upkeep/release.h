/* release.h: admits and retires members, and gives up spare copies of the metadata.
 *
 * Each function asks the gate itself, with the commit lock held until the change is durable. A
 * refusal changes nothing, and is no error. Both wait. */
#pragma once
#include "fs/members/gate.h"
#include "fs/upkeep/job.h"

/* Gives the gate's verdict. A disk that was drained is emptied once it has retired, but one that
 * was replaced never is. */
int release_member(struct pool *pool, struct consent consent, enum release release, unsigned slot,
                   enum gate_verdict *verdict);
int release_spare_copies(struct pool *pool);
