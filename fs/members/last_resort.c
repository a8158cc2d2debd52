/* last_resort.c: keeps the list of those directories. */
#include "fs/members/last_resort.h"

#include <errno.h>
#include <string.h>

bool is_former_member(const struct members *members, const struct candidate *candidate)
{
    return candidate_has_label_of_pool(members, candidate) &&
           root_find(&members->root, candidate->label.disk_id) == NO_SLOT;
}

/* An empty mount point or a dead filesystem must be left free, for a drive to be mounted there. */
bool last_resort_may_hold_data(const struct candidate *candidate)
{
    struct disk *disk = candidate->member.disk;
    if (!candidate->opened)
        return false;
    if (candidate->label_result == -ETIMEDOUT)
        return true;
    enum disk_contents contents;
    int result = disk_contents(disk, &contents);
    return result == 0 ? contents != CONTENTS_NONE : !disk_health(disk).released;
}

void last_resort_keep(struct members *members, const struct candidate *candidate)
{
    struct disk *disk = candidate->member.disk;
    ASSERT(mutex_is_held(members->lock));
    if (members->last_resort_count == MAX_PATHS)
        return;
    bool is_settled = candidate->label_result == -ENOENT || is_former_member(members, candidate);
    members->last_resorts[members->last_resort_count] =
        (struct last_resort){.disk = disk_hold(disk), .is_settled = is_settled};
    members->last_resort_count++;
}

static size_t index_of(const struct members *members, const char *path)
{
    ASSERT(mutex_is_held(members->lock));
    size_t index = 0;
    while (index < members->last_resort_count &&
           strcmp(disk_info(members->last_resorts[index].disk)->path, path) != 0)
        index++;
    return index;
}

struct last_resort last_resort_hold(const struct members *members, const char *path)
{
    size_t index = index_of(members, path);
    if (index == members->last_resort_count)
        return (struct last_resort){0};
    disk_hold(members->last_resorts[index].disk);
    return members->last_resorts[index];
}

struct disk *last_resort_take(struct members *members, const char *path)
{
    size_t index = index_of(members, path);
    if (index == members->last_resort_count)
        return NULL;
    struct disk *disk = members->last_resorts[index].disk;
    members->last_resort_count--;
    members->last_resorts[index] = members->last_resorts[members->last_resort_count];
    return disk;
}

size_t last_resort_hold_all(const struct members *members, struct disk *out[MAX_PATHS])
{
    ASSERT(mutex_is_held(members->lock));
    for (size_t i = 0; i < members->last_resort_count; i++)
        out[i] = disk_hold(members->last_resorts[i].disk);
    return members->last_resort_count;
}
