/* survey.c: reads the labels and roots of all the listed directories, and waits for late ones. */
#include "fs/members/survey.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/members/upgrade.h"

enum {
    /* The kernel gives a drive six tries of 30 s at a sector, and 30 s is the default timeout. */
    TIMEOUTS_FOR_A_LABEL = 6,
    POLL_MS = 50,
    PATH_LIST_BYTES = 1500
};

static int out_of_memory(struct problem *problem)
{
    return problem_set(problem, -ENOMEM, "memory ran out");
}

/* ---- Opening the directories ---- */

static int check_pair_of_directories(const struct listed_disk *a, const struct listed_disk *b,
                                     struct problem *problem)
{
    if (!a->candidate.opened || !b->candidate.opened)
        return 0;
    if (is_same_directory(a->candidate.member.disk, b->candidate.member.disk))
        return problem_set(problem, -EINVAL,
                           "%s and %s are the same directory; list each disk once", a->given_path,
                           b->given_path);
    return check_not_nested(candidate_path(&a->candidate), candidate_path(&b->candidate), problem);
}

static int check_directories_are_distinct(const struct survey *survey, struct problem *problem)
{
    for (size_t i = 0; i < survey->count; i++)
        for (size_t earlier = 0; earlier < i; earlier++)
            TRY(check_pair_of_directories(&survey->disks[earlier], &survey->disks[i], problem));
    return 0;
}

static int add_disk(struct survey *survey, const char *path, struct problem *problem)
{
    struct listed_disk *listed = &survey->disks[survey->count];
    int result = disk_new(&survey->members->context, path, &listed->candidate.member.disk);
    if (result)
        return problem_set(problem, result, "%.1000s: %s", path, strerror(-result));
    listed->given_path = path;
    survey->count++;
    return 0;
}

static int open_directories(struct survey *survey, const char *const *paths, size_t path_count,
                            struct problem *problem)
{
    for (size_t i = 0; i < path_count; i++)
        TRY(add_disk(survey, paths[i], problem));

    struct disk_request *openings[MAX_PATHS];
    for (size_t i = 0; i < path_count; i++)
        openings[i] = candidate_start_opening(&survey->disks[i].candidate);
    /* Every request must be finished, even after one has failed. */
    bool memory_ran_out = false;
    for (size_t i = 0; i < path_count; i++) {
        struct candidate *candidate = &survey->disks[i].candidate;
        int result = candidate_finish_opening(candidate, openings[i], WAIT_UNTIL_TIMEOUT);
        if (result)
            memory_ran_out = true;
    }
    if (memory_ran_out)
        return out_of_memory(problem);
    return check_directories_are_distinct(survey, problem);
}

int survey_new(struct members *members, const char *const *paths, size_t path_count,
               struct survey **out, struct problem *problem)
{
    if (path_count == 0 || path_count > MAX_PATHS)
        return problem_set(problem, -EINVAL, "%zu directories were given; a pool has 2 to %d",
                           path_count, MAX_DISKS);
    struct survey *survey = calloc(1, sizeof *survey);
    if (!survey)
        return out_of_memory(problem);
    survey->members = members;
    int result = open_directories(survey, paths, path_count, problem);
    if (result) {
        survey_free(survey);
        return result;
    }
    *out = survey;
    return 0;
}

void survey_free(struct survey *survey)
{
    for (size_t i = 0; i < survey->count; i++) {
        disk_release(survey->disks[i].candidate.member.disk);
        free(survey->disks[i].root);
    }
    free(survey);
}

/* ---- Labels ---- */

static int check_pair_of_labels(const struct candidate *a, const struct candidate *b,
                                struct problem *problem)
{
    if (memcmp(a->label.pool_id, b->label.pool_id, POOL_ID_BYTES) != 0)
        return problem_set(problem, -EINVAL,
                           "%s and %s belong to different pools; list the disks of one pool",
                           candidate_path(a), candidate_path(b));
    if (a->label.disk_id == b->label.disk_id)
        return problem_set(problem, -EINVAL,
                           "%s and %s are copies of the same disk; list only the one to use",
                           candidate_path(a), candidate_path(b));
    return 0;
}

/* Checks one disk's label, by itself and against those that are listed before it. */
static int check_label(const struct survey *survey, size_t index, struct problem *problem)
{
    const struct candidate *candidate = &survey->disks[index].candidate;
    if (candidate->label.format_version > FORMAT_VERSION)
        return problem_set(problem, -EPROTONOSUPPORT,
                           "%s has format version %u, which is newer than this sdfs reads (%d); "
                           "upgrade sdfs",
                           candidate_path(candidate), candidate->label.format_version,
                           FORMAT_VERSION);
    for (size_t i = 0; i < index; i++) {
        const struct candidate *earlier = &survey->disks[i].candidate;
        if (earlier->label_result == 0)
            TRY(check_pair_of_labels(earlier, candidate, problem));
    }
    return 0;
}

static int refuse_unlabelled(const struct survey *survey, struct problem *problem)
{
    char paths[PATH_LIST_BYTES] = "";
    for (size_t i = 0; i < survey->count; i++) {
        const struct candidate *candidate = &survey->disks[i].candidate;
        problem_list_item(paths, sizeof paths, candidate_path(candidate));
        bool only_lacks_label = candidate->opened && candidate->label_result == -ENOENT;
        if (only_lacks_label)
            continue;
        size_t used = strlen(paths);
        snprintf(paths + used, sizeof paths - used, " (%s)", candidate_why_unusable(candidate));
    }
    return problem_set(problem, -ENOENT, "no sdfs pool is in %s%s", paths,
                       host_advice(survey->members->context.host, TROUBLE_NO_POOL));
}

int survey_identify_pool(struct survey *survey, struct problem *problem)
{
    bool found = false;
    for (size_t i = 0; i < survey->count; i++) {
        const struct candidate *candidate = &survey->disks[i].candidate;
        if (candidate->label_result)
            continue;
        TRY(check_label(survey, i, problem));
        memcpy(survey->members->root.pool_id, candidate->label.pool_id, POOL_ID_BYTES);
        found = true;
    }
    if (!found)
        return refuse_unlabelled(survey, problem);
    return 0;
}

/* ---- Late disks ---- */

/* Tells whether the disks that have answered hold all the data, and are a majority. */
static bool has_enough_disks(const struct survey *survey)
{
    const struct root *newest = survey_newest_root(survey);
    if (!newest)
        return false;
    unsigned up_to_date = 0;
    for (size_t i = 0; i < survey->count; i++) {
        const struct listed_disk *listed = &survey->disks[i];
        if (survey_disk_is_behind(listed, newest))
            continue;
        unsigned slot = root_find(newest, listed->candidate.label.disk_id);
        bool is_voter = slot != NO_SLOT && has_bit(root_voters(newest), slot);
        if (is_voter && newest->members[slot].complete_copies > 0)
            up_to_date++;
    }
    unsigned voter_count = count_bits(root_voters(newest));
    return 2 * up_to_date > voter_count && voter_count - up_to_date <= newest->shape.parity;
}

/* Waits until the disk is no longer late. Returns false if the deadline comes first. */
static bool await_disk(const struct disk_context *context, struct disk *disk, int64_t deadline_ms)
{
    const struct host *host = context->host;
    while (disk_health(disk).silent_ms >= context->deadlines.late_ms) {
        if (host_ms(host) >= deadline_ms)
            return false;
        host->sleep_ms(host->context, POLL_MS);
    }
    return true;
}

/* Fails only with -ENOMEM. */
static int ask_again_until(const struct disk_context *context, struct candidate *candidate,
                           int64_t deadline_ms)
{
    /* The attempts are counted too, as a backing filesystem may itself give -ETIMEDOUT at once. */
    for (unsigned attempt = 1; attempt < TIMEOUTS_FOR_A_LABEL; attempt++) {
        bool answers = await_disk(context, candidate->member.disk, deadline_ms);
        if (!answers)
            break;
        TRY(candidate_read_label(candidate, WAIT_UNTIL_TIMEOUT));
        if (host_ms(context->host) >= deadline_ms || candidate->label_result != -ETIMEDOUT)
            break;
    }
    return 0;
}

/* A bad sector in one label is no reason to go without a disk. So even one that is not needed gets
 * the time that its drive may take to fail that read. */
static int64_t deadline_for_labels(const struct disk_context *context)
{
    const struct disk_deadlines *deadlines = &context->deadlines;
    int64_t allowed_ms =
        min_signed(TIMEOUTS_FOR_A_LABEL * deadlines->timeout_ms, deadlines->limit_ms);
    /* It has had one timeout already. */
    return host_ms(context->host) + allowed_ms - deadlines->timeout_ms;
}

int survey_ask_late_disks_again(struct survey *survey, struct problem *problem)
{
    const struct disk_context *context = &survey->members->context;
    bool late_disks_are_needed = !has_enough_disks(survey);
    int64_t deadline_ms = deadline_for_labels(context);
    for (size_t i = 0; i < survey->count; i++) {
        struct candidate *candidate = &survey->disks[i].candidate;
        if (candidate->label_result != -ETIMEDOUT)
            continue;
        int result;
        if (late_disks_are_needed)
            result = candidate_read_label(candidate, WAIT_UNTIL_LIMIT);
        else
            result = ask_again_until(context, candidate, deadline_ms);
        if (result)
            return out_of_memory(problem);
    }
    return check_directories_are_distinct(survey, problem);
}

/* ---- Roots ---- */

static bool awaits_examination(const struct listed_disk *listed)
{
    return listed->candidate.label_result == 0 && !listed->examined;
}

/* A disk that is late is treated as if its label had been, and is no error. */
static int lock_disk(struct listed_disk *listed, enum directory_lock lock, struct problem *problem)
{
    int result = candidate_lock(&listed->candidate, lock, problem);
    if (result != -ETIMEDOUT)
        return result;
    listed->candidate.label_result = -ETIMEDOUT;
    return 0;
}

/* The disk has just given its label. If it is late now, it is most likely busy with a bad sector,
 * so it is waited for until the limit. */
static int read_newest_root(const struct survey *survey, struct listed_disk *listed,
                            struct problem *problem)
{
    struct root root;
    int result = member_read_roots(&listed->candidate.member, survey->members->root.pool_id,
                                   WAIT_UNTIL_LIMIT, &root);
    if (result == -ENOMEM)
        return out_of_memory(problem);
    if (result == -ETIMEDOUT) {
        listed->candidate.label_result = -ETIMEDOUT;
        return 0;
    }
    listed->examined = true;
    if (result == -ENOENT)
        return 0;
    TRY(upgrade_check_readable(&root, candidate_path(&listed->candidate), problem));
    listed->root = malloc(sizeof *listed->root);
    if (!listed->root)
        return out_of_memory(problem);
    *listed->root = root;
    return 0;
}

/* Every disk is locked before any root is read, so that no other process commits in between. */
static int examine_labelled_disks(struct survey *survey, enum directory_lock lock,
                                  struct problem *problem)
{
    TRY(survey_identify_pool(survey, problem));
    for (size_t i = 0; i < survey->count; i++)
        if (awaits_examination(&survey->disks[i]))
            TRY(lock_disk(&survey->disks[i], lock, problem));
    for (size_t i = 0; i < survey->count; i++)
        if (awaits_examination(&survey->disks[i]))
            TRY(read_newest_root(survey, &survey->disks[i], problem));
    return 0;
}

int survey_read_roots(struct survey *survey, enum directory_lock lock, struct problem *problem)
{
    /* The roots of the prompt disks tell whether the late ones are needed. If all are late, no
     * label is found yet. */
    int result = examine_labelled_disks(survey, lock, problem);
    if (result && result != -ENOENT)
        return result;
    TRY(survey_ask_late_disks_again(survey, problem));
    TRY(examine_labelled_disks(survey, lock, problem));
    if (!survey_newest_root(survey))
        return problem_set(problem, -EBADMSG,
                           "none of these disks has a readable copy of the pool's metadata; "
                           "nothing was changed. If the pool has other disks, list them too");
    return 0;
}

const struct root *survey_newest_root(const struct survey *survey)
{
    const struct root *newest = NULL;
    for (size_t i = 0; i < survey->count; i++) {
        const struct root *root = survey->disks[i].root;
        if (root && (!newest || root_compare(root, newest) > 0))
            newest = root;
    }
    return newest;
}

bool survey_disk_is_behind(const struct listed_disk *listed, const struct root *newest)
{
    if (!listed->root)
        return true;
    /* Pages are flushed before their root, so a disk that lacks only the last root has them all. */
    return listed->root->version.generation + 1 < newest->version.generation;
}
