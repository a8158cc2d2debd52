/* roster.c: changes which disks an open pool uses, and what it believes of them. */
#include "fs/members/roster.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/members/candidate_private.h"
#include "fs/members/intent.h"
#include "fs/members/late.h"

static bool some_member_was_at(const struct members *members, const char *path)
{
    for_each_bit (slot, root_members(&members->root))
        if (members->slots[slot].path && strcmp(members->slots[slot].path, path) == 0)
            return true;
    return false;
}

/* The list has room for twice as many paths as there are members, so a full one has some to spare.
 */
static size_t place_in_list(const struct members *members)
{
    if (members->listed_count < MAX_PATHS)
        return members->listed_count;
    size_t index = 0;
    while (index + 1 < MAX_PATHS && some_member_was_at(members, members->listed_paths[index]))
        index++;
    return index;
}

int roster_list_path(struct members *members, const char *path)
{
    ASSERT(members_both_locks_are_held(members));
    for (size_t i = 0; i < members->listed_count; i++)
        if (strcmp(members->listed_paths[i], path) == 0)
            return 0;
    char *copy = strdup(path);
    if (!copy)
        return -ENOMEM;
    size_t index = place_in_list(members);
    free(members->listed_paths[index]);
    members->listed_paths[index] = copy;
    members->listed_was_late[index] = false;
    members->listed_count = max64(members->listed_count, index + 1);
    return 0;
}

static int attach(struct members *members, unsigned slot, const struct candidate *candidate)
{
    struct member *member = &members->slots[slot];
    struct disk *disk = candidate->member.disk;
    ASSERT(member->disk == NULL);
    TRY(roster_list_path(members, disk_info(disk)->path));
    member->disk = disk;
    int result = members_note_location(members, slot);
    if (result) {
        member->disk = NULL;
        return result;
    }
    disk_hold(disk);
    member->bad_labels = candidate->member.bad_labels;
    memcpy(member->copies, candidate->member.copies, sizeof member->copies);
    members_note_answer(members, member->path, ANSWER_IN_TIME);
    return 0;
}

int roster_take_back(struct members *members, unsigned slot, const struct candidate *candidate)
{
    ASSERT(members_both_locks_are_held(members));
    struct root *root = &members->root;
    TRY(attach(members, slot, candidate));
    root->claim = (uint32_t)max64(root->claim, candidate->root.claim);
    root->members[slot].complete_copies = 0;
    root_suspect_if_rolled_back(root, slot, candidate->root.version.generation);
    if (candidate_suspects_itself(candidate, &candidate->root))
        root->members[slot].suspect = true;
    return 0;
}

void roster_note_roots(struct members *members, unsigned slot, const struct member *as_read,
                       uint64_t generation)
{
    ASSERT(members_both_locks_are_held(members));
    ASSERT(!has_bit(members->writing, slot));
    memcpy(members->slots[slot].copies, as_read->copies, sizeof as_read->copies);
    root_suspect_if_rolled_back(&members->root, slot, generation);
}

int roster_join(struct members *members, unsigned slot, const struct candidate *candidate,
                unsigned replaced)
{
    ASSERT(members_both_locks_are_held(members));
    TRY(attach(members, slot, candidate));
    intent_join(&members->root, slot, candidate->label.disk_id, replaced);
    members->writing |= bit(slot);
    members->uncommitted |= bit(slot);
    return 0;
}

void roster_leave_out(struct members *members, unsigned slot)
{
    ASSERT(members_both_locks_are_held(members));
    struct disk *disk = members->slots[slot].disk;
    int write_error = disk ? disk_health(disk).write_error : 0;
    if (write_error == -ESTALE || write_error == -ENOENT)
        members->root.members[slot].suspect = true; /* its files were deleted */
    members->writing &= ~bit(slot);
    members->proved &= ~bit(slot);
    members->root.members[slot].complete_copies = 0;
}

struct disk *roster_detach(struct members *members, unsigned slot)
{
    struct disk *disk = members->slots[slot].disk;
    roster_leave_out(members, slot);
    members->slots[slot].disk = NULL;
    return disk;
}

struct disk *roster_retire(struct members *members, unsigned slot)
{
    ASSERT(members_both_locks_are_held(members));
    struct member *member = &members->slots[slot];
    struct disk *disk = member->disk;
    /* Nothing is awaited from there now. */
    if (member->path)
        members_note_answer(members, member->path, ANSWER_IN_TIME);
    roster_leave_out(members, slot);
    members->excused &= ~bit(slot);
    free(member->path);
    free(member->mount_point);
    *member = (struct member){0};
    intent_release(&members->root, RELEASE_RETIRE, slot);
    return disk;
}

void roster_set_suspect(struct members *members, uint64_t set, bool suspect)
{
    ASSERT(members_both_locks_are_held(members));
    for_each_bit (slot, set)
        members->root.members[slot].suspect = suspect;
}

void roster_set_damaged(struct members *members, uint64_t set, bool damaged)
{
    ASSERT(members_both_locks_are_held(members));
    for_each_bit (slot, set & root_members(&members->root))
        members->root.members[slot].damaged = damaged;
}

void roster_set_bypassed(struct members *members, uint64_t set, bool bypassed)
{
    ASSERT(members_both_locks_are_held(members));
    for_each_bit (slot, set)
        members->root.members[slot].bypassed = bypassed;
}

void roster_begin_proof(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    members->proved = members->writing;
}

void roster_fail_proof(struct members *members, uint64_t set)
{
    ASSERT(members_both_locks_are_held(members));
    members->proved &= ~set;
}

void roster_end_proof(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    for_each_bit (slot, members->proved)
        members->root.members[slot].complete_copies = (uint8_t)root_copies(&members->root);
}
