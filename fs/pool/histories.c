/* histories.c: applies the test of root_supersedes to the disks that only the database remembers.
 */
#include "fs/pool/histories.h"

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

int histories_check_disk(struct pool *pool, const struct root *own, const char *path,
                         struct problem *problem)
{
    if (root_supersedes(&pool->members->root, own))
        return 0;
    bool is_superseded;
    int result = went_on_with_a_retired_recipient(pool->meta, own, &is_superseded);
    if (result)
        return problem_set(problem, result, "the history of %s cannot be looked up: %s", path,
                           strerror(-result));
    return is_superseded ? 0 : refuse_split_pool(pool->members, "the other disks", path, problem);
}

int histories_check_listed(struct pool *pool, struct problem *problem)
{
    const struct members *members = pool->members;
    for (size_t i = 0; i < members->listed_count; i++)
        if (members->doubted_roots[i])
            TRY(histories_check_disk(pool, members->doubted_roots[i], members->listed_paths[i],
                                     problem));
    return 0;
}
