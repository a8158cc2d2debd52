/* candidate.c: opens one directory, and decides whether it may join the pool or return to it. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/path.h"
#include "fs/members/survey.h"

const char *path_of(const struct candidate *candidate)
{
    return disk_info(candidate->member.disk)->path;
}

const char *why_unusable(const struct candidate *candidate)
{
    if (candidate->label_result == -ETIMEDOUT)
        return "it is late, and not answering";
    if (candidate->label_result == -ENOTUNIQ)
        return "its labels contradict each other";
    if (candidate->opened && candidate->label_result == -ENOENT)
        return "it has no sdfs label; is its drive mounted?";
    return strerror(-candidate->label_result);
}

int finish_opening(struct candidate *candidate, struct disk_request *opening, enum disk_wait wait)
{
    candidate->label_result = disk_finish_by(opening, wait, NULL);
    candidate->opened = candidate->label_result == 0;
    if (candidate->opened)
        candidate->label_result = label_read(candidate->member.disk, wait, &candidate->label,
                                             &candidate->member.bad_labels);
    return candidate->label_result == -ENOMEM ? -ENOMEM : 0;
}

struct disk_request *start_opening(struct candidate *candidate)
{
    return disk_start(candidate->member.disk, &(struct disk_call){.operation = DISK_OPEN});
}

int candidate_open(const struct members *members, const char *path, enum disk_wait wait,
                   struct candidate *out)
{
    *out = (struct candidate){0};
    int result = disk_new(&members->context, path, &out->member.disk);
    return result ? result : finish_opening(out, start_opening(out), wait);
}

int check_not_nested(const char *a, const char *b, struct problem *problem)
{
    const char *outer = strlen(a) < strlen(b) ? a : b, *inner = outer == a ? b : a;
    if (path_is_within(inner, outer) && strcmp(inner, outer) != 0)
        return problem_set(problem, -EINVAL,
                           "%s lies inside %s; each disk needs a directory of its own", inner,
                           outer);
    return 0;
}

int lock_disk(struct disk *disk, bool exclusive, struct problem *problem)
{
    unsigned flags = exclusive ? DISK_EXCLUSIVE | DISK_CREATE : 0;
    int result = disk_perform(disk, &(struct disk_call){DISK_LOCK, flags, .name = LOCK_FILE}, NULL);
    if (result == -EWOULDBLOCK)
        return problem_set(problem, -EBUSY,
                           "%s is in use by another sdfs; unmount the pool, or wait for that "
                           "command to end",
                           disk_info(disk)->path);
    if (result == -ENOMEM || result == -ENOLCK || result == -ETIMEDOUT)
        return problem_set(problem, result, "%s cannot be locked: %s", disk_info(disk)->path,
                           strerror(-result));
    /* A disk too broken to lock may still be read, and the others' locks guard the pool. */
    return 0;
}

int refuse_halves(const char *one, const char *other, struct problem *problem)
{
    return problem_set(
        problem, -ENOTUNIQ,
        "the pool was split, and both halves were written apart: (%s) and (%s). "
        "Mount each half alone with -o ro and copy out what you need; then empty the "
        "directories of the half to give up, and run `sdfs-scrub repair`",
        one, other);
}

/* An opening that was cut short may have left its doubt on that disk alone, under a generation that
 * looks current. */
bool suspects_its_disk(const struct root *root, const struct candidate *candidate)
{
    unsigned slot = root_find(root, candidate->label.disk_id);
    return slot != NO_SLOT && root->members[slot].suspect;
}

int candidate_check_blank(const struct members *members, const struct candidate *candidate,
                          struct problem *problem)
{
    const char *path = path_of(candidate);
    bool labelled = candidate->label_result == 0;
    bool ours =
        labelled && memcmp(candidate->label.pool_id, members->root.pool_id, POOL_ID_BYTES) == 0;
    enum disk_contents contents = CONTENTS_OTHER;

    if (!candidate->opened || candidate->label_result == -ETIMEDOUT)
        return problem_set(problem, candidate->label_result,
                           "%s cannot be used: %s; give an empty directory that exists", path,
                           why_unusable(candidate));
    if (labelled && !ours)
        return problem_set(problem, -EEXIST,
                           "%s already belongs to an sdfs pool; choose an empty directory", path);
    if (ours && root_find(&members->root, candidate->label.disk_id) != NO_SLOT)
        return problem_set(problem, -EEXIST, "%s is already a disk of this pool", path);
    int result = disk_contents(candidate->member.disk, &contents);
    if (result)
        return problem_set(problem, result, "%s cannot be read: %s", path, strerror(-result));
    if (contents == CONTENTS_OTHER || (contents == CONTENTS_METADATA && !ours) ||
        (contents != CONTENTS_NONE && !root_members(&members->root)))
        return problem_set(problem, -ENOTEMPTY, "%s is not empty%s; empty it or choose another",
                           path, ours ? " (it was once a disk of this pool)" : "");
    return 0;
}

int candidate_label(const struct members *members, struct candidate *candidate,
                    struct problem *problem)
{
    const struct host *host = members->context.host;
    struct disk *disk = candidate->member.disk;
    struct label *label = &candidate->label;
    *label = (struct label){.format_version = FORMAT_VERSION};
    memcpy(label->pool_id, members->root.pool_id, POOL_ID_BYTES);

    int result = lock_disk(disk, true, problem);
    if (result)
        return result;
    while (result == 0 && (!label->disk_id || root_find(&members->root, label->disk_id) != NO_SLOT))
        result = host->random(host->context, &label->disk_id, sizeof label->disk_id);
    if (result == 0)
        result = disk_erase_metadata(disk);
    if (result == 0)
        result = label_write(disk, label, (1U << MAX_COPIES) - 1, WAIT_UNTIL_LIMIT);
    candidate->member = (struct member){.disk = disk};
    if (result)
        problem_describe(problem, "%s cannot be written: %s", path_of(candidate),
                         strerror(-result));
    return result;
}

int candidate_check_returning(const struct members *members, struct candidate *candidate,
                              struct problem *problem)
{
    struct root root;
    int result = lock_disk(candidate->member.disk, true, problem);
    if (result)
        return result;
    result = member_read_roots(&candidate->member, members->root.pool_id, WAIT_UNTIL_LIMIT, &root);
    if (result == 0) {
        candidate->version = root.version;
        candidate->claim = root.claim;
        candidate->suspect = suspects_its_disk(&root, candidate);
    }
    if (result == 0 && !members->writing &&
        version_compare(root.version, members->root.version) > 0)
        return problem_set(problem, -ESTALE,
                           "%s holds a newer commit than the disks in use; unmount the pool, and "
                           "mount it again with all of its disks",
                           path_of(candidate));
    if (result == 0 && !root_supersedes(&members->root, &root))
        return refuse_halves("the disks in use", path_of(candidate), problem);
    if (result && result != -ENOENT)
        return problem_set(problem, result, "%s cannot be read: %s", path_of(candidate),
                           strerror(-result));
    return 0;
}
