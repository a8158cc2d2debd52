/* late.h: decides when the pool goes on without a member that is late. */
#pragma once
#include "fs/members/members.h"

/* Finishes a change that a commit depends on. It waits for a late disk until the pool can do
 * without it, and then leaves that disk out and gives -ETIMEDOUT. Called without the pool's lock.
 */
int members_finish(struct members *members, struct disk *disk, struct disk_request *request);

/* Those that are missing only because they did not answer when the pool was opened. What they hold
 * is not known to be lost. */
uint64_t members_unanswered(const struct members *members);
/* Records how the latest look at a listed directory went. */
void members_note_answer(struct members *members, const char *path, bool answered);

/* Tells whether a commit has been waiting for some disk until the limit. */
bool members_commit_is_overdue(const struct members *members);
