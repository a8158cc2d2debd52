/* former.c: applies the test of root_supersedes to the disks that only the database remembers. */
#include "fs/pool/former.h"

#include <string.h>

#include "fs/members/candidate.h"

static int went_on_with_a_retired_recipient(struct meta *meta, const struct root *other,
                                            bool *went_on)
{
    *went_on = false;
    for_each_bit (slot, root_recipients(other)) {
        TRY(meta_retired_was_sent(meta, other->members[slot].id, other->version, went_on));
        if (*went_on)
            break;
    }
    return 0;
}

int former_check_histories(struct pool *pool, struct problem *problem)
{
    const struct members *members = pool->members;
    for (size_t i = 0; i < members->former_count; i++) {
        if (!members->former_roots[i])
            continue;
        const char *path = disk_info(members->former[i])->path;
        bool is_superseded;
        int result =
            went_on_with_a_retired_recipient(pool->meta, members->former_roots[i], &is_superseded);
        if (result)
            return problem_set(problem, result, "the history of %s cannot be looked up: %s", path,
                               strerror(-result));
        if (!is_superseded)
            return refuse_split_pool(members, "the other disks", path, problem);
    }
    return 0;
}
