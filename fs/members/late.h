/* late.h: decides when the pool goes on without a member that is late. The deadlines that are named
 * here (late, timeout and limit) are those of `struct disk_deadlines`. */
#pragma once
#include "fs/members/members.h"

/* Waits for a change that a commit depends on, frees the request and returns its result. It waits
 * for a late disk until the pool can do without it, and then leaves that disk out and returns
 * -ETIMEDOUT. Call it without the pool lock, which it may take. */
int members_finish(struct members *members, struct disk *disk, struct disk_request *request);

/* Returns the members that may be missing only because a directory did not answer. What they hold
 * is not known to be lost. Needs either lock. */
uint64_t members_unanswered(const struct members *members);
enum answer {
    ANSWER_IN_TIME,
    ANSWER_LATE
};
/* Records how a directory answered when it was last looked at. Needs both locks. */
void members_note_answer(struct members *members, const char *path, enum answer answer);

/* Tells whether a commit has been waiting for some disk until the limit. Needs the pool lock. */
bool members_commit_is_overdue(const struct members *members);
