/* survey.c: reads the labels and roots of all the listed directories. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/path.h"
#include "fs/members/survey.h"

enum {
    /* The kernel gives a drive six tries of 30 s at a sector, which is this many default timeouts.
     */
    TIMEOUTS_FOR_A_LABEL = 6,
    POLL_MS = 50
};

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

void survey_free(struct survey *survey)
{
    for (size_t i = 0; survey && i < survey->count; i++) {
        disk_release(survey->candidates[i].member.disk);
        free(survey->roots[i]);
    }
    free(survey);
}

/* The caller frees `*out` whatever the result. */
int survey_paths(const struct members *members, const char *const *paths, size_t path_count,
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

int agree_on_pool(struct members *members, const struct survey *survey, struct problem *problem)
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
const struct root *newest_root(const struct survey *survey)
{
    const struct root *newest = NULL;
    for (size_t i = 0; i < survey->count; i++)
        if (survey->roots[i] && (!newest || root_compare(survey->roots[i], newest) > 0))
            newest = survey->roots[i];
    return newest;
}

/* Pages are flushed before their root, so one root behind is still complete. */
bool is_behind(const struct root *own, const struct root *newest)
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
int ask_late_disks_again(const struct members *members, struct survey *survey,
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

int examine_all(struct members *members, struct survey *survey, const char *const *paths,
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
