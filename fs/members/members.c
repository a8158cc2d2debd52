/* members.c: makes and frees the members of a pool, and says which and where they are. */
#include "fs/members/members.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/members/late.h"

/* The disks of a pool share a budget of descriptors for reading. */
enum {
    READ_DESCRIPTORS = 384,
    FEWEST_DESCRIPTORS_PER_DISK = 2,
    MOST_DESCRIPTORS_PER_DISK = 32
};

static unsigned descriptors_per_disk(size_t disk_count)
{
    uint64_t share = READ_DESCRIPTORS / max64(disk_count, 1);
    return (unsigned)max64(FEWEST_DESCRIPTORS_PER_DISK, min64(share, MOST_DESCRIPTORS_PER_DISK));
}

int members_new(const struct host *host, struct pool_locks *locks, struct disk_deadlines deadlines,
                size_t path_count, struct members **out)
{
    struct members *members = calloc(1, sizeof *members);
    if (!members)
        return -ENOMEM;
    struct buffer_cache *buffers = buffer_cache_new();
    if (!buffers) {
        free(members);
        return -ENOMEM;
    }
    members->context = (struct disk_context){
        .host = host,
        .buffers = buffers,
        .deadlines = deadlines,
        .open_file_limit = descriptors_per_disk(path_count),
    };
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
    for (size_t i = 0; i < members->listed_count; i++) {
        free(members->listed_paths[i]);
        free(members->doubted_roots[i]);
    }
    for (size_t i = 0; i < members->last_resort_count; i++)
        disk_release(members->last_resorts[i].disk);
    buffer_cache_release(members->context.buffers);
    free(members);
}

uint64_t members_present(const struct members *members)
{
    uint64_t present = 0;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        if (members->slots[slot].disk)
            present |= bit(slot);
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
        if (members->root.members[slot].complete_copies >= copies)
            current |= bit(slot);
    return current;
}

bool disk_health_is_trusted(const struct disk_health *health,
                            const struct disk_deadlines *deadlines)
{
    return health->write_error == 0 && !health->unreadable &&
           health->silent_ms < deadlines->timeout_ms;
}

uint64_t members_trusted(const struct members *members)
{
    uint64_t trusted = 0;
    uint64_t doubted = root_suspects(&members->root) | members_withheld(members);
    for_each_bit (slot, members_present(members) & ~doubted) {
        struct disk_health health = disk_health(members->slots[slot].disk);
        if (disk_health_is_trusted(&health, &members->context.deadlines))
            trusted |= bit(slot);
    }
    return trusted;
}

uint64_t members_not_known_bad(const struct members *members)
{
    uint64_t not_known_bad = members_unanswered(members);
    for_each_bit (slot, members_present(members)) {
        struct disk_health health = disk_health(members->slots[slot].disk);
        bool writes_fail = health.write_error != 0 && health.write_error != -ETIMEDOUT;
        if (!writes_fail && !health.unreadable)
            not_known_bad |= bit(slot);
    }
    return not_known_bad;
}

const char *members_name(const struct members *members, unsigned slot,
                         char buffer[MEMBER_NAME_BYTES])
{
    if (members->slots[slot].path)
        return members->slots[slot].path;
    snprintf(buffer, MEMBER_NAME_BYTES, "%016" PRIx64, members->root.members[slot].id);
    return buffer;
}

static bool was_last_seen_at(const struct member *member, const struct directory_info *info)
{
    return member->path && strcmp(member->path, info->path) == 0 &&
           strcmp(member->mount_point, info->mount_point) == 0;
}

int members_note_location(struct members *members, unsigned slot)
{
    ASSERT(mutex_is_held(members->lock));
    struct member *member = &members->slots[slot];
    ASSERT(member->disk != NULL);
    const struct directory_info *info = disk_info(member->disk);
    if (was_last_seen_at(member, info))
        return 0;

    char *path = strdup(info->path);
    char *mount_point = strdup(info->mount_point);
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
