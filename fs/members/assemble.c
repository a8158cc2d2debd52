/* assemble.c: finds out which disk each directory is, and refuses whatever is in doubt. */
#include "fs/members/assemble.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/path.h"

enum {
    /* The kernel gives a drive six tries of 30 s at a sector, which is this many default timeouts.
     */
    TIMEOUTS_FOR_A_LABEL = 6,
    POLL_MS = 50
};

struct survey {
    size_t count;
    struct candidate candidates[MAX_PATHS];
    struct root *roots[MAX_PATHS]; /* the newest on each, or NULL */
    bool examined[MAX_PATHS];      /* it has been locked, and its roots have been read */
};

static const char *path_of(const struct candidate *candidate)
{
    return disk_info(candidate->member.disk)->path;
}

static const char *why_unusable(const struct candidate *candidate)
{
    if (candidate->label_result == -ETIMEDOUT)
        return "it is late, and not answering";
    if (candidate->label_result == -ENOTUNIQ)
        return "its labels contradict each other";
    if (candidate->opened && candidate->label_result == -ENOENT)
        return "it has no sdfs label; is its drive mounted?";
    return strerror(-candidate->label_result);
}

static int finish_opening(struct candidate *candidate, struct disk_request *opening,
                          enum disk_wait wait)
{
    candidate->label_result = disk_finish_by(opening, wait, NULL);
    candidate->opened = candidate->label_result == 0;
    if (candidate->opened)
        candidate->label_result = label_read(candidate->member.disk, wait, &candidate->label,
                                             &candidate->member.bad_labels);
    return candidate->label_result == -ENOMEM ? -ENOMEM : 0;
}

static struct disk_request *start_opening(struct candidate *candidate)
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

static int check_distinct(const struct survey *survey, const char *const *paths,
                          struct problem *problem)
{
    for (size_t i = 0; i < survey->count; i++) {
        for (size_t j = 0; j < i && survey->candidates[i].opened; j++) {
            if (!survey->candidates[j].opened)
                continue;
            const struct directory_info *a = disk_info(survey->candidates[j].member.disk);
            const struct directory_info *b = disk_info(survey->candidates[i].member.disk);
            if (a->device == b->device && a->inode == b->inode)
                return problem_set(problem, -EINVAL,
                                   "%s and %s are the same directory; list each disk once",
                                   paths[j], paths[i]);
            if (check_not_nested(a->path, b->path, problem))
                return -EINVAL;
        }
    }
    return 0;
}

static void survey_free(struct survey *survey)
{
    for (size_t i = 0; survey && i < survey->count; i++) {
        disk_release(survey->candidates[i].member.disk);
        free(survey->roots[i]);
    }
    free(survey);
}

/* The caller frees `*out` whatever the result. */
static int survey_paths(const struct members *members, const char *const *paths, size_t path_count,
                        struct survey **out, struct problem *problem)
{
    struct disk_request *openings[MAX_PATHS];
    if (path_count == 0 || path_count > MAX_PATHS)
        return problem_set(problem, -EINVAL, "%zu directories were given; a pool has 2 to %d",
                           path_count, MAX_DISKS);
    struct survey *survey = *out = calloc(1, sizeof *survey);
    if (!survey)
        return problem_set(problem, -ENOMEM, "memory ran out");
    for (size_t i = 0; i < path_count; i++, survey->count++) {
        int result = disk_new(&members->context, paths[i], &survey->candidates[i].member.disk);
        if (result)
            return problem_set(problem, result, "%.1000s: %s", paths[i], strerror(-result));
    }
    int result = 0;
    for (size_t i = 0; i < path_count; i++)
        openings[i] = start_opening(&survey->candidates[i]);
    for (size_t i = 0; i < path_count; i++)
        if (finish_opening(&survey->candidates[i], openings[i], WAIT_UNTIL_TIMEOUT))
            result = problem_set(problem, -ENOMEM, "memory ran out");
    return result ? result : check_distinct(survey, paths, problem);
}

static int check_pair_of_labels(const struct candidate *a, const struct candidate *b,
                                struct problem *problem)
{
    if (memcmp(a->label.pool_id, b->label.pool_id, POOL_ID_BYTES) != 0)
        return problem_set(problem, -EINVAL,
                           "%s and %s belong to different pools; list the disks of one pool",
                           path_of(a), path_of(b));
    if (a->label.disk_id == b->label.disk_id)
        return problem_set(problem, -EINVAL,
                           "%s and %s are copies of the same disk; list only the one to use",
                           path_of(a), path_of(b));
    return 0;
}

static int agree_on_pool(struct members *members, const struct survey *survey,
                         struct problem *problem)
{
    char names[1500] = "";
    bool found = false;
    for (size_t i = 0; i < survey->count; i++) {
        const struct candidate *candidate = &survey->candidates[i];
        if (candidate->label_result) {
            size_t used;
            problem_list_item(names, sizeof names, path_of(candidate));
            used = strlen(names);
            if (!candidate->opened || candidate->label_result != -ENOENT)
                snprintf(names + used, sizeof names - used, " (%s)", why_unusable(candidate));
            continue;
        }
        if (candidate->label.format_version > FORMAT_VERSION)
            return problem_set(
                problem, -EPROTONOSUPPORT,
                "%s has format version %u, which is newer than this sdfs reads (%d); "
                "upgrade sdfs",
                path_of(candidate), candidate->label.format_version, FORMAT_VERSION);
        for (size_t j = 0; j < i; j++)
            if (survey->candidates[j].label_result == 0 &&
                check_pair_of_labels(&survey->candidates[j], candidate, problem))
                return -EINVAL;
        memcpy(members->root.pool_id, candidate->label.pool_id, POOL_ID_BYTES);
        found = true;
    }
    if (!found)
        return problem_set(problem, -ENOENT,
                           "no sdfs pool is in %s; check that the drives are mounted, or make a "
                           "pool with `sdfs create`",
                           names);
    return 0;
}

static int lock_disk(struct disk *disk, bool exclusive, struct problem *problem)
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

/* These disks have just given their labels, so one that is late now is most likely busy with a bad
 * sector, and is waited for. */
static int lock_and_read_roots(const struct members *members, struct survey *survey, bool exclusive,
                               struct problem *problem)
{
    for (size_t i = 0; i < survey->count; i++) {
        struct candidate *candidate = &survey->candidates[i];
        if (candidate->label_result || survey->examined[i])
            continue;
        int result = lock_disk(candidate->member.disk, exclusive, problem);
        if (result == -ETIMEDOUT)
            candidate->label_result = result;
        else if (result)
            return result;
    }
    for (size_t i = 0; i < survey->count; i++) {
        struct candidate *candidate = &survey->candidates[i];
        struct root root;
        if (candidate->label_result || survey->examined[i])
            continue;
        int result =
            member_read_roots(&candidate->member, members->root.pool_id, WAIT_UNTIL_LIMIT, &root);
        survey->examined[i] = result != -ETIMEDOUT;
        if (result == -ETIMEDOUT)
            candidate->label_result = result;
        if (result == 0)
            survey->roots[i] = malloc(sizeof root);
        if (result == -ENOMEM || (result == 0 && !survey->roots[i]))
            return problem_set(problem, -ENOMEM, "memory ran out");
        if (result == 0)
            *survey->roots[i] = root;
    }
    return 0;
}

static int examine(struct members *members, struct survey *survey, bool exclusive,
                   struct problem *problem)
{
    int result = agree_on_pool(members, survey, problem);
    return result ? result : lock_and_read_roots(members, survey, exclusive, problem);
}

/* NULL if no disk has one. */
static const struct root *newest_root(const struct survey *survey)
{
    const struct root *newest = NULL;
    for (size_t i = 0; i < survey->count; i++)
        if (survey->roots[i] && (!newest || root_compare(survey->roots[i], newest) > 0))
            newest = survey->roots[i];
    return newest;
}

/* Pages are flushed before their root, so one root behind is still complete. */
static bool is_behind(const struct root *own, const struct root *newest)
{
    return !own || own->version.generation + 1 < newest->version.generation;
}

/* Tells whether the disks that have answered hold all the data, and are a majority. */
static bool are_enough(const struct survey *survey)
{
    const struct root *newest = newest_root(survey);
    if (!newest)
        return false;
    unsigned current = 0, total = count_bits(root_members(newest));
    for (size_t i = 0; i < survey->count; i++) {
        if (is_behind(survey->roots[i], newest))
            continue;
        unsigned slot = root_find(newest, survey->candidates[i].label.disk_id);
        current += slot != NO_SLOT && newest->members[slot].complete_copies > 0;
    }
    return 2 * current > total && total - current <= newest->shape.parity;
}

static bool wakes_by(const struct members *members, const struct candidate *candidate,
                     int64_t deadline_ms)
{
    const struct host *host = members->context.host;
    while (disk_health(candidate->member.disk).silent_ms >= members->context.deadlines.late_ms) {
        if (host_ms(host) >= deadline_ms)
            return false;
        host->sleep_ms(host->context, POLL_MS);
    }
    return true;
}

/* The attempts are counted, as a backing filesystem may itself give -ETIMEDOUT, and at once. */
static int ask_again_by(const struct members *members, struct candidate *candidate,
                        int64_t deadline_ms)
{
    for (unsigned attempt = 1; attempt < TIMEOUTS_FOR_A_LABEL; attempt++) {
        if (candidate->label_result != -ETIMEDOUT || !wakes_by(members, candidate, deadline_ms))
            break;
        int result = finish_opening(candidate, start_opening(candidate), WAIT_UNTIL_TIMEOUT);
        if (result || host_ms(members->context.host) >= deadline_ms)
            return result;
    }
    return 0;
}

/* A bad sector in one label is no reason to go without a disk, so even a drive that is not needed
 * gets the time that it may take to fail that. It has had one timeout already. */
static int ask_late_disks_again(const struct members *members, struct survey *survey,
                                const char *const *paths, struct problem *problem)
{
    bool needed = !are_enough(survey);
    const struct disk_deadlines *deadlines = &members->context.deadlines;
    int64_t patience_ms = TIMEOUTS_FOR_A_LABEL * deadlines->timeout_ms;
    if (patience_ms > deadlines->limit_ms)
        patience_ms = deadlines->limit_ms;
    int64_t deadline_ms = host_ms(members->context.host) - deadlines->timeout_ms + patience_ms;
    for (size_t i = 0; i < survey->count; i++) {
        struct candidate *candidate = &survey->candidates[i];
        if (candidate->label_result != -ETIMEDOUT)
            continue;
        int result = needed ? finish_opening(candidate, start_opening(candidate), WAIT_UNTIL_LIMIT)
                            : ask_again_by(members, candidate, deadline_ms);
        if (result)
            return problem_set(problem, result, "memory ran out");
    }
    return check_distinct(survey, paths, problem);
}

static int examine_all(struct members *members, struct survey *survey, const char *const *paths,
                       bool exclusive, struct problem *problem)
{
    int result = examine(members, survey, exclusive, problem);
    if (result && result != -ENOENT)
        return result;
    result = ask_late_disks_again(members, survey, paths, problem);
    if (result == 0)
        result = examine(members, survey, exclusive, problem);
    if (result == 0 && !newest_root(survey))
        return problem_set(
            problem, -EBADMSG,
            "none of these disks has a readable copy of the pool's metadata; nothing "
            "was changed. If the pool has other disks, list them too");
    return result;
}

static int refuse_halves(const char *one, const char *other, struct problem *problem)
{
    return problem_set(
        problem, -ENOTUNIQ,
        "the pool was split, and both halves were written apart: (%s) and (%s). "
        "Mount each half alone with -o ro and copy out what you need; then empty the "
        "directories of the half to give up, and run `sdfs-scrub repair`",
        one, other);
}

static int check_one_history(const struct survey *survey, const struct root *newest,
                             struct problem *problem)
{
    char halves[2][800] = {"", ""};
    for (size_t i = 0; i < survey->count; i++) {
        const struct candidate *candidate = &survey->candidates[i];
        const struct root *root = survey->roots[i];
        if (!root)
            continue;
        /* A retired disk's peers may all be gone too, which would make it look like a half. */
        bool retired = root_find(newest, candidate->label.disk_id) == NO_SLOT;
        if (root_supersedes(newest, root))
            problem_list_item(halves[0], sizeof halves[0], path_of(candidate));
        else if (!retired)
            problem_list_item(halves[1], sizeof halves[1], path_of(candidate));
    }
    return halves[1][0] ? refuse_halves(halves[0], halves[1], problem) : 0;
}

/* An opening that was cut short may have left its doubt on that disk alone, under a generation that
 * looks current. */
static bool suspects_its_disk(const struct root *root, const struct candidate *candidate)
{
    unsigned slot = root_find(root, candidate->label.disk_id);
    return slot != NO_SLOT && root->members[slot].suspect;
}

static int attach_members(struct members *members, struct survey *survey)
{
    const struct host *host = members->context.host;
    for (size_t i = 0; i < survey->count; i++) {
        struct candidate *candidate = &survey->candidates[i];
        const char *path = path_of(candidate);
        if (!(members->listed_paths[members->listed_count] = strdup(path)))
            return -ENOMEM;
        members->listed_was_late[members->listed_count++] = candidate->label_result == -ETIMEDOUT;
        if (candidate->label_result) {
            host_report(host, EVENT_WARNING, path, "%s is not used: %s", path,
                        why_unusable(candidate));
            continue;
        }
        unsigned slot = root_find(&members->root, candidate->label.disk_id);
        if (slot == NO_SLOT) {
            host_report(host, EVENT_WARNING, path,
                        "%s is not a member of this pool now: it was replaced or removed, or never "
                        "finished joining",
                        path);
            members->former[members->former_count++] = disk_hold(candidate->member.disk);
            /* It may be asked to join again, which takes the lock anew. */
            if (disk_perform(candidate->member.disk, &(struct disk_call){.operation = DISK_UNLOCK},
                             NULL) == -ENOMEM)
                return -ENOMEM;
            continue;
        }
        members->slots[slot] = candidate->member;
        disk_hold(candidate->member.disk);
        const struct root *root = survey->roots[i];
        if (is_behind(root, &members->root))
            members->root.members[slot].complete_copies = 0;
        root_suspect_if_rolled_back(&members->root, slot, root ? root->version.generation : 0);
        members->root.members[slot].suspect |= root && suspects_its_disk(root, candidate);
    }
    return 0;
}

int assemble_pool(struct members *members, const char *const *paths, size_t path_count,
                  bool exclusive, struct problem *problem)
{
    struct survey *survey = NULL;
    int result = survey_paths(members, paths, path_count, &survey, problem);
    if (result == 0)
        result = examine_all(members, survey, paths, exclusive, problem);
    if (result == 0)
        result = check_one_history(survey, newest_root(survey), problem);
    if (result == 0) {
        members->root = *newest_root(survey);
        for (size_t i = 0; i < survey->count; i++)
            if (survey->roots[i] && survey->roots[i]->claim > members->root.claim)
                members->root.claim = survey->roots[i]->claim;
        if ((result = attach_members(members, survey)))
            problem_describe(problem, "memory ran out");
    }
    survey_free(survey);
    return result;
}

int assemble_identify(struct members *members, const char *const *paths, size_t path_count,
                      struct problem *problem)
{
    struct survey *survey = NULL;
    int result = survey_paths(members, paths, path_count, &survey, problem);
    if (result == 0)
        result = agree_on_pool(members, survey, problem);
    survey_free(survey);
    return result;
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

int assemble_blank(struct members *members, const char *const *paths, size_t path_count,
                   struct problem *problem)
{
    struct survey *survey = NULL;
    int result = survey_paths(members, paths, path_count, &survey, problem);
    if (result == 0)
        result = ask_late_disks_again(members, survey, paths, problem);
    for (size_t i = 0; result == 0 && i < path_count; i++)
        result = candidate_check_blank(members, &survey->candidates[i], problem);
    for (size_t i = 0; result == 0 && i < path_count && i < MAX_DISKS; i++)
        members->slots[i].disk = disk_hold(survey->candidates[i].member.disk);
    survey_free(survey);
    return result;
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
