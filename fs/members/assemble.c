/* assemble.c: finds out which disk each directory is, and refuses whatever is in doubt. */
#include "fs/members/assemble.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/members/survey.h"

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
