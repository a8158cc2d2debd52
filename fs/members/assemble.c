/* assemble.c: chooses the root that a pool opens with, and refuses to join two histories.
 *
 * Disks may hold different roots. In these three cases a root is written as epoch.generation, with
 * its recipients in braces, and "on C" marks the newest root that disk C holds.
 *
 * C was away for a while. The newest root went on with recipients of C's, so C is merely stale:
 *
 *     1.7 {A,B,C} ---> 2.8 {A,B} ---> 2.9 {A,B}
 *     on C                            on A and B
 *
 * A crash let 1.8 reach only C. The newest root went on with A and B, which should have had 1.8 and
 * did not. So 1.8 was never acknowledged, and can be dropped:
 *
 *     1.7 {A,B,C} -+-> 1.8 {A,B,C}    on C
 *                  +-> 2.8 {A,B}      on A and B
 *
 * Each half was opened without the other, which a user can force. The newest root's lineage has not
 * been to A or B since 1.7, and their 2.8 may hold acknowledged changes. The pool is refused:
 *
 *     1.7 {A,B,C,D} -+-> 2.8 {A,B}                   on A and B
 *                    +-> 2.8 {C,D} ---> 3.9 {C,D}    on C and D
 *
 * 1. The pool opens with the newest root on any listed disk.
 * 2. That root must supersede the root of each of its members: it is of the same epoch, or its
 *    lineage has since been sent to one of that root's recipients (root_supersedes).
 * 3. The highest claim on any disk is kept, even from a root that lost, so that the next epoch
 *    outranks them all.
 * 4. A member that is more than one generation behind is stale. If it is that far behind the last
 *    root that it was sent, it has lost flushed writes and is suspect too.
 * 5. A disk that the root does not list is no member, and is never written.
 * 6. Nor is one that has not shown its label. Both kinds are still read (last_resort.h). */
#include "fs/members/assemble.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/members/last_resort.h"
#include "fs/members/survey.h"

enum {
    HALF_LIST_BYTES = 800
};

static bool was_sent_to_a_retired_disk(const struct root *root, const struct root *newest)
{
    for_each_bit (slot, root_recipients(root))
        if (root_find(newest, root->members[slot].id) == NO_SLOT)
            return true;
    return false;
}

/* Rule 2. Only the database remembers the retired disks, so fs/pool/histories.c judges a root that
 * one of those might clear. */
static int check_one_history(const struct survey *survey, const struct root *newest,
                             struct problem *problem)
{
    char superseded[HALF_LIST_BYTES] = "";
    char written_apart[HALF_LIST_BYTES] = "";
    for (size_t i = 0; i < survey->count; i++) {
        const struct listed_disk *listed = &survey->disks[i];
        if (!listed->root)
            continue;
        ASSERT(root_compare(listed->root, newest) <= 0); /* rule 1 */
        const char *path = candidate_path(&listed->candidate);
        if (root_supersedes(newest, listed->root))
            problem_list_item(superseded, sizeof superseded, path);
        else if (!was_sent_to_a_retired_disk(listed->root, newest))
            problem_list_item(written_apart, sizeof written_apart, path);
    }
    if (written_apart[0] != '\0')
        return refuse_split_pool(survey->members, superseded, written_apart, problem);
    return 0;
}

/* Rule 3. */
static uint32_t highest_claim(const struct survey *survey)
{
    uint32_t claim = 0;
    for (size_t i = 0; i < survey->count; i++) {
        const struct root *root = survey->disks[i].root;
        if (root && root->claim > claim)
            claim = root->claim;
    }
    return claim;
}

/* Rule 4. */
static void attach_member(struct members *members, unsigned slot, const struct listed_disk *listed)
{
    /* The survey has refused two labels with one id. */
    ASSERT(members->slots[slot].disk == NULL);
    members->slots[slot] = listed->candidate.member;
    disk_hold(members->slots[slot].disk);

    struct root_member *record = &members->root.members[slot];
    if (survey_disk_is_behind(listed, &members->root))
        record->complete_copies = 0;
    uint64_t generation = listed->root ? listed->root->version.generation : 0;
    root_suspect_if_rolled_back(&members->root, slot, generation);
    if (listed->root && candidate_suspects_itself(&listed->candidate, listed->root))
        record->suspect = true;
}

/* Rule 6. */
static void attach_unlabelled_disk(struct members *members, const struct candidate *candidate)
{
    const char *path = candidate_path(candidate);
    host_report(members->context.host, EVENT_WARNING, path, "%s is not used: %s", path,
                candidate_why_unusable(candidate));
    if (last_resort_may_hold_data(candidate))
        last_resort_keep(members, candidate);
}

/* Rule 5. Fails only with -ENOMEM. */
static int attach_former_member(struct members *members, const struct candidate *candidate)
{
    const char *path = candidate_path(candidate);
    host_report(members->context.host, EVENT_WARNING, path,
                "%s is not a member of this pool now: it was replaced or removed, or never "
                "finished joining",
                path);
    last_resort_keep(members, candidate);

    /* It may be asked to join again, which locks the directory anew. */
    struct disk_call unlock = {.operation = DISK_UNLOCK};
    int result = disk_perform(candidate->member.disk, &unlock, NULL);
    return result == -ENOMEM ? -ENOMEM : 0;
}

static int remember_listed_path(struct members *members, const struct candidate *candidate)
{
    char *path = strdup(candidate_path(candidate));
    if (!path)
        return -ENOMEM;
    members->listed_paths[members->listed_count] = path;
    members->listed_was_late[members->listed_count] = candidate->label_result == -ETIMEDOUT;
    members->listed_count++;
    return 0;
}

/* Fails only with -ENOMEM. */
static int attach_disk(struct members *members, struct listed_disk *listed)
{
    const struct candidate *candidate = &listed->candidate;
    TRY(remember_listed_path(members, candidate));
    if (candidate->label_result) {
        attach_unlabelled_disk(members, candidate);
        return 0;
    }
    unsigned slot = root_find(&members->root, candidate->label.disk_id);
    if (slot == NO_SLOT)
        TRY(attach_former_member(members, candidate));
    else
        attach_member(members, slot, listed);
    if (listed->root && !root_supersedes(&members->root, listed->root)) {
        members->doubted_roots[members->listed_count - 1] = listed->root;
        listed->root = NULL;
    }
    return 0;
}

static int adopt_pool(struct members *members, struct survey *survey, enum directory_lock lock,
                      struct problem *problem)
{
    TRY(survey_read_roots(survey, lock, problem));
    const struct root *newest = survey_newest_root(survey);
    TRY(check_one_history(survey, newest, problem));

    members->root = *newest;
    members->root.claim = highest_claim(survey);
    for (size_t i = 0; i < survey->count; i++) {
        int result = attach_disk(members, &survey->disks[i]);
        if (result)
            return problem_set(problem, result, "memory ran out");
    }
    return 0;
}

static bool is_unassembled(const struct members *members)
{
    return members->listed_count == 0 && members_present(members) == 0;
}

int assemble_pool(struct members *members, const char *const *paths, size_t path_count,
                  bool exclusive, struct problem *problem)
{
    ASSERT(mutex_is_held(members->lock));
    ASSERT_THOROUGH(is_unassembled(members));
    enum directory_lock lock = exclusive ? DIRECTORY_EXCLUSIVE : DIRECTORY_SHARED;
    struct survey *survey;
    TRY(survey_new(members, paths, path_count, &survey, problem));
    int result = adopt_pool(members, survey, lock, problem);
    survey_free(survey);
    return result;
}

int assemble_identify(struct members *members, const char *const *paths, size_t path_count,
                      struct problem *problem)
{
    struct survey *survey;
    TRY(survey_new(members, paths, path_count, &survey, problem));
    int result = survey_identify_pool(survey, problem);
    survey_free(survey);
    return result;
}

static int adopt_blank_disks(struct members *members, struct survey *survey,
                             struct problem *problem)
{
    TRY(survey_ask_late_disks_again(survey, problem));
    for (size_t i = 0; i < survey->count; i++)
        TRY(candidate_check_blank(members, &survey->disks[i].candidate, problem));
    for (size_t slot = 0; slot < min64(survey->count, MAX_DISKS); slot++)
        members->slots[slot].disk = disk_hold(survey->disks[slot].candidate.member.disk);
    return 0;
}

int assemble_blank(struct members *members, const char *const *paths, size_t path_count,
                   struct problem *problem)
{
    ASSERT(mutex_is_held(members->lock));
    ASSERT_THOROUGH(is_unassembled(members));
    struct survey *survey;
    TRY(survey_new(members, paths, path_count, &survey, problem));
    int result = adopt_blank_disks(members, survey, problem);
    survey_free(survey);
    return result;
}
