/* members.c: makes and frees the members of a pool, and says which and where they are. */
#include "fs/members/members.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/members/late.h"

enum {
    READ_DESCRIPTORS = 384
};

int members_new(const struct host *host, struct pool_locks *locks, struct disk_deadlines deadlines,
                size_t path_count, struct members **out)
{
    struct members *members = calloc(1, sizeof *members);
    struct buffer_cache *buffers = members ? buffer_cache_new() : NULL;
    if (!buffers) {
        free(members);
        return -ENOMEM;
    }
    unsigned open_files = (unsigned)max64(2, READ_DESCRIPTORS / max64(path_count, 12));
    members->context =
        (struct disk_context){host, buffers, deadlines, .open_file_limit = open_files};
    members->lock = &locks->pool;
    members->commit_lock = &locks->commit;
    *out = members;
    return 0;
}

void members_free(struct members *members)
{
    if (!members)
        return;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++) {
        disk_release(members->slots[slot].disk);
        free(members->slots[slot].path);
        free(members->slots[slot].mount_point);
    }
    for (size_t i = 0; i < members->listed_count; i++)
        free(members->listed_paths[i]);
    for (size_t i = 0; i < members->former_count; i++)
        disk_release(members->former[i]);
    buffer_cache_release(members->context.buffers);
    free(members);
}

uint64_t members_present(const struct members *members)
{
    uint64_t present = 0;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        present |= members->slots[slot].disk ? bit(slot) : 0;
    return present;
}

uint64_t members_missing(const struct members *members)
{
    return root_members(&members->root) & ~members_present(members);
}

uint64_t members_current(const struct members *members)
{
    uint64_t current = 0;
    unsigned copies = root_copies(&members->root);
    for_each_bit (slot, members_present(members))
        current |= members->root.members[slot].complete_copies >= copies ? bit(slot) : 0;
    return current;
}

const char *members_name(const struct members *members, unsigned slot, char buffer[20])
{
    snprintf(buffer, 20, "%016" PRIx64, members->root.members[slot].id);
    return members->slots[slot].path ? members->slots[slot].path : buffer;
}

int members_note_location(struct members *members, unsigned slot)
{
    struct member *member = &members->slots[slot];
    const struct directory_info *info = disk_info(member->disk);
    if (member->path && strcmp(member->path, info->path) == 0 &&
        strcmp(member->mount_point, info->mount_point) == 0)
        return 0;
    char *path = strdup(info->path), *mount_point = strdup(info->mount_point);
    if (!path || !mount_point) {
        free(path);
        free(mount_point);
        return -ENOMEM;
    }
    free(member->path);
    free(member->mount_point);
    member->path = path;
    member->mount_point = mount_point;
    member->has_moved = true;
    return 0;
}
