/* candidate.c: opens one directory, and decides whether it may join the pool or return to it. */
#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/base/path.h"
#include "fs/members/candidate_private.h"
#include "fs/members/upgrade.h"

/* ---- Opening ---- */

const char *candidate_path(const struct candidate *candidate)
{
    return disk_info(candidate->member.disk)->path;
}

const char *candidate_why_unusable(const struct candidate *candidate)
{
    if (candidate->label_result == -ETIMEDOUT)
        return "it is late, and not answering";
    if (candidate->label_result == -ENOTUNIQ)
        return "its labels contradict each other";
    if (candidate->opened && candidate->label_result == -ENOENT)
        return "it has no sdfs label; is its drive mounted?";
    return strerror(-candidate->label_result);
}

struct disk_request *candidate_start_opening(struct candidate *candidate)
{
    struct disk_call call = {.operation = DISK_OPEN};
    return disk_start(candidate->member.disk, &call);
}

static int read_label_if_opened(struct candidate *candidate, int result, enum disk_wait wait)
{
    struct member *member = &candidate->member;
    candidate->opened = result == 0;
    if (candidate->opened)
        result = label_read(member->disk, wait, &candidate->label, &member->bad_labels);
    candidate->label_result = result;
    return result == -ENOMEM ? -ENOMEM : 0;
}

int candidate_finish_opening(struct candidate *candidate, struct disk_request *opening,
                             enum disk_wait wait)
{
    return read_label_if_opened(candidate, disk_finish_by(opening, wait, NULL), wait);
}

int candidate_read_label(struct candidate *candidate, enum disk_wait wait)
{
    struct disk_request *opening = candidate_start_opening(candidate);
    return candidate_finish_opening(candidate, opening, wait);
}

int candidate_open(const struct members *members, const char *path, enum disk_wait wait,
                   struct candidate *out)
{
    *out = (struct candidate){0};
    TRY(disk_new(&members->context, path, &out->member.disk));
    return candidate_read_label(out, wait);
}

int candidate_check_still_there(const struct members *members, const struct disk *earlier,
                                enum disk_wait wait)
{
    struct disk *disk;
    TRY(disk_new(&members->context, disk_info(earlier)->path, &disk));
    struct disk_call call = {.operation = DISK_OPEN, .wait = wait};
    int result = disk_perform(disk, &call, NULL);
    if (result == 0 && !is_same_directory(disk, earlier))
        result = -ESTALE;
    disk_release(disk);
    return result;
}

int candidate_reopen(struct disk *earlier, enum disk_wait wait, struct candidate *out)
{
    *out = (struct candidate){.member.disk = disk_hold(earlier)};
    return read_label_if_opened(out, 0, wait);
}

int candidate_lock(const struct candidate *candidate, enum directory_lock lock,
                   struct problem *problem)
{
    struct disk_call call = {.operation = DISK_LOCK, .name = LOCK_FILE};
    if (lock == DIRECTORY_EXCLUSIVE)
        call.flags = DISK_EXCLUSIVE | DISK_CREATE;
    int result = disk_perform(candidate->member.disk, &call, NULL);
    if (result == -EWOULDBLOCK)
        return problem_set(problem, -EBUSY,
                           "%s is in use by another sdfs; unmount the pool, or wait for that "
                           "command to end",
                           candidate_path(candidate));
    if (result == -ENOMEM || result == -ENOLCK || result == -ETIMEDOUT)
        return problem_set(problem, result, "%s cannot be locked: %s", candidate_path(candidate),
                           strerror(-result));
    /* A disk too broken to lock may still be read, and the others' locks guard the pool. */
    return 0;
}

static int refuse_unreadable(const struct candidate *candidate, int error, struct problem *problem)
{
    return problem_set(problem, error, "%s cannot be read: %s", candidate_path(candidate),
                       strerror(-error));
}

/* ---- Joining ---- */

bool is_same_directory(const struct disk *a, const struct disk *b)
{
    return disk_info(a)->device == disk_info(b)->device &&
           disk_info(a)->inode == disk_info(b)->inode;
}

int check_not_nested(const char *a, const char *b, struct problem *problem)
{
    bool a_is_shorter = strlen(a) < strlen(b);
    const char *outer = a_is_shorter ? a : b;
    const char *inner = a_is_shorter ? b : a;
    if (path_is_within(inner, outer) && strcmp(inner, outer) != 0)
        return problem_set(problem, -EINVAL,
                           "%s lies inside %s; each disk needs a directory of its own", inner,
                           outer);
    return 0;
}

bool candidate_has_label_of_pool(const struct members *members, const struct candidate *candidate)
{
    return candidate->label_result == 0 &&
           memcmp(candidate->label.pool_id, members->root.pool_id, POOL_ID_BYTES) == 0;
}

static bool may_overwrite(const struct members *members, const struct candidate *candidate,
                          enum disk_contents contents)
{
    if (contents == CONTENTS_NONE)
        return true;
    /* A pool that is being created has no members yet, so it cannot have left anything. */
    if (root_members(&members->root) == 0)
        return false;
    if (contents == CONTENTS_METADATA)
        return candidate_has_label_of_pool(members, candidate);
    return contents == CONTENTS_STARTED;
}

int candidate_check_blank(const struct members *members, const struct candidate *candidate,
                          struct problem *problem)
{
    const char *path = candidate_path(candidate);
    if (!candidate->opened || candidate->label_result == -ETIMEDOUT)
        return problem_set(problem, candidate->label_result,
                           "%s cannot be used: %s; give an empty directory that exists", path,
                           candidate_why_unusable(candidate));

    bool is_ours = candidate_has_label_of_pool(members, candidate);
    if (candidate->label_result == 0 && !is_ours)
        return problem_set(problem, -EEXIST,
                           "%s already belongs to an sdfs pool; choose an empty directory", path);
    if (is_ours && root_find(&members->root, candidate->label.disk_id) != NO_SLOT)
        return problem_set(problem, -EEXIST, "%s is already a disk of this pool", path);

    enum disk_contents contents;
    int result = disk_contents(candidate->member.disk, &contents);
    if (result)
        return refuse_unreadable(candidate, result, problem);
    if (!may_overwrite(members, candidate, contents))
        return problem_set(problem, -ENOTEMPTY, "%s is not empty%s; empty it or choose another",
                           path, is_ours ? " (it was once a disk of this pool)" : "");
    return 0;
}

static int choose_disk_id(const struct members *members, uint64_t *id)
{
    const struct host *host = members->context.host;
    do {
        TRY(host->random(host->context, id, sizeof *id));
    } while (*id == 0 || root_find(&members->root, *id) != NO_SLOT);
    return 0;
}

static int write_first_label(const struct members *members, struct disk *disk, struct label *label)
{
    TRY(choose_disk_id(members, &label->disk_id));
    /* Roots from an earlier membership must not be taken for those of the disk with this id. */
    TRY(disk_erase_metadata(disk));
    return label_write(disk, label, ALL_LABEL_COPIES, WAIT_UNTIL_LIMIT);
}

int candidate_label(const struct members *members, struct candidate *candidate,
                    struct problem *problem)
{
    struct disk *disk = candidate->member.disk;
    candidate->label = (struct label){.format_version = FORMAT_VERSION};
    memcpy(candidate->label.pool_id, members->root.pool_id, POOL_ID_BYTES);

    TRY(candidate_lock(candidate, DIRECTORY_EXCLUSIVE, problem));
    int result = write_first_label(members, disk, &candidate->label);
    /* What was known of its old labels and roots no longer holds. */
    candidate->member = (struct member){.disk = disk};
    if (result)
        return problem_set(problem, result, "%s cannot be written: %s", candidate_path(candidate),
                           strerror(-result));
    return 0;
}

/* ---- Returning ---- */

bool candidate_suspects_itself(const struct candidate *candidate, const struct root *own_root)
{
    unsigned slot = root_find(own_root, candidate->label.disk_id);
    return slot != NO_SLOT && own_root->members[slot].suspect;
}

int refuse_split_pool(const struct members *members, const char *one_half, const char *other_half,
                      struct problem *problem)
{
    return problem_set(problem, -ENOTUNIQ,
                       "the pool was split, and both halves were written apart: (%s) and (%s)%s",
                       one_half, other_half,
                       host_advice(members->context.host, TROUBLE_POOL_SPLIT));
}

int candidate_read_returning(const struct members *members, struct candidate *candidate,
                             enum disk_wait wait, struct problem *problem)
{
    TRY(candidate_lock(candidate, DIRECTORY_EXCLUSIVE, problem));
    int result =
        member_read_roots(&candidate->member, members->root.pool_id, wait, &candidate->root);
    candidate->has_root = result == 0;
    if (result && result != -ENOENT)
        return refuse_unreadable(candidate, result, problem);
    return 0;
}

int candidate_check_returning(const struct members *members, const struct candidate *candidate,
                              struct problem *problem)
{
    ASSERT(ticket_lock_is_held(members->commit_lock));
    if (!candidate->has_root)
        return 0; /* it has no history to conflict with the pool's */
    const struct root *own = &candidate->root;
    if (members->writing == 0 && version_compare(own->version, members->root.version) > 0)
        return problem_set(problem, -ESTALE,
                           "%s holds a newer commit than the disks in use; unmount the pool, and "
                           "mount it again with all of its disks",
                           candidate_path(candidate));
    return upgrade_check_readable(own, candidate_path(candidate), problem);
}
