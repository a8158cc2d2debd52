/* meeting.c: assembles a pool as fs/members/assemble.c and fs/pool/histories.c do, and holds what
 * the product decides against the commits that each root truly contains. */
#include "fs/members/quorum.h"
#include "tests/states/history.h"
#include "tests/states/search.h"

/* The roots of a history, in the product's form. */
struct survey {
    const struct history *history;
    uint64_t with_roots;
    struct root roots[HISTORY_DISKS];
};

static void take_survey(const struct history *history, struct survey *out)
{
    out->history = history;
    out->with_roots = 0;
    for_each_bit (disk, history->used) {
        if (history->disks[disk].small.is.members == 0)
            continue;
        out->with_roots |= bit(disk);
        stored_root_expand(&history->disks[disk], &out->roots[disk]);
    }
}

/* Returns the disk with the newest root. One of the listed disks must have a root. */
static unsigned find_newest(const struct survey *survey, uint64_t listed)
{
    unsigned newest = lowest_bit(listed & survey->with_roots);
    for_each_bit (disk, listed & survey->with_roots)
        if (root_compare(&survey->roots[disk], &survey->roots[newest]) > 0)
            newest = disk;
    return newest;
}

static bool has_retired_witness(const struct root *winner, const struct root *loser)
{
    for_each_bit (disk, root_recipients(loser)) {
        const struct root_member *record = &winner->members[disk];
        if (record->id == 0 && version_compare(record->last, loser->version) >= 0)
            return true;
    }
    return false;
}

/* Tells whether the product lets a disk that holds `loser` be used beside `winner`. */
static bool is_accepted(const struct root *winner, const struct root *loser)
{
    return root_supersedes(winner, loser) || has_retired_witness(winner, loser);
}

static struct ballot ballot_of(const struct survey *survey, unsigned newest, uint64_t listed)
{
    uint64_t working = listed & survey->history->disks[newest].small.is.members;
    return (struct ballot){.working = working, .with_roots = working & survey->with_roots};
}

/* Returns the acknowledged commits that some disk still has. */
static uint32_t surviving_commits(const struct history *history)
{
    uint32_t commits = 0;
    for_each_bit (disk, history->used)
        commits |= history->disks[disk].commits;
    return commits;
}

/* This is a known limit. root_supersedes takes a disk to remember the roots and claims that it was
 * sent. If one has lost them, and then goes on with a lineage that may not be the newest, the split
 * is never seen. The search does not follow such a history. */
static bool loses_witness(const struct history *history)
{
    const struct program *program = &history->program;
    if (!history->has_waived && program->root.commits == surviving_commits(history))
        return false;
    for_each_bit (disk, program->writing & history->wiped)
        if (history->disks[disk].small.is.members == 0)
            return true;
    return false;
}

bool history_open(struct history *history, uint64_t listed, enum waiver waiver)
{
    struct survey survey;
    take_survey(history, &survey);
    if ((listed & survey.with_roots) == 0)
        return false;
    unsigned newest = find_newest(&survey, listed);
    struct program program = {.root = history->disks[newest], .phase = PHASE_CLAIM_TO_OPEN};
    for_each_bit (disk, listed & survey.with_roots) {
        if (!is_accepted(&survey.roots[newest], &survey.roots[disk]))
            return false;
        if (history->disks[disk].claim > program.root.claim)
            program.root.claim = history->disks[disk].claim;
    }

    struct ballot ballot = ballot_of(&survey, newest, listed);
    if (waiver == WAIVER_DEGRADED)
        ballot.excused = UINT64_MAX;
    if (quorum_judge(&survey.roots[newest], ballot, QUORUM_TO_OPEN) != QUORUM_IS_MET)
        return false;
    program.writing = (disk_set)ballot.working;
    program.is_degraded = waiver == WAIVER_DEGRADED;
    history->program = program;
    history->has_waived |= waiver != WAIVER_NONE;
    return !loses_witness(history);
}

/* ---- Judging ---- */

/* Returns whether the product accepts the disk, whose root is no newer than `newest`. */
static bool judge_meeting(const struct history *history, const struct stored_root *newest,
                          unsigned disk)
{
    struct root winner, loser;
    stored_root_expand(newest, &winner);
    stored_root_expand(&history->disks[disk], &loser);
    if (is_accepted(&winner, &loser)) {
        if ((history->disks[disk].commits & ~newest->commits) != 0)
            search_fail(NULL, "two halves meet, and the commits of one are dropped unnoticed");
        return true;
    }
    if (!history->has_waived)
        search_fail(NULL, "a pool is refused as split, although nobody waived the majority");
    return false;
}

bool history_take_back(struct history *history, unsigned disk)
{
    struct program *program = &history->program;
    const struct stored_root *own = &history->disks[disk];
    if (own->small.is.members != 0 && !judge_meeting(history, &program->root, disk))
        return false;
    if (own->claim > program->root.claim)
        program->root.claim = own->claim;
    set_add(&program->writing, bit(disk));
    program->phase = PHASE_CLAIM_TO_CONTINUE;
    return !loses_witness(history);
}

static void check_meetings(const struct survey *survey)
{
    const struct history *history = survey->history;
    for_each_bit (newest, survey->with_roots)
        for_each_bit (disk, survey->with_roots & ~bit(newest))
            if (root_compare(&survey->roots[disk], &survey->roots[newest]) <= 0)
                judge_meeting(history, &history->disks[newest], disk);
}

/* A disk that has lost its roots votes if no voter is absent, or else a pair could never open. */
static bool counts_wiped_voter(const struct survey *survey, unsigned newest, uint64_t listed)
{
    const struct small_root *small = &survey->history->disks[newest].small;
    uint64_t wiped = survey->history->wiped & ~survey->with_roots;
    uint64_t voters = small_root_voters(small);
    uint64_t proposed = voters ^ small->is.vote_changes;
    if ((voters & wiped) != 0 && (voters & ~listed) == 0)
        return true;
    return (proposed & wiped) != 0 && (proposed & ~listed) == 0;
}

static void check_quorums(const struct survey *survey)
{
    const struct history *history = survey->history;
    uint32_t surviving = surviving_commits(history);
    for (uint64_t listed = history->used; listed != 0; listed = (listed - 1) & history->used) {
        if ((listed & survey->with_roots) == 0)
            continue;
        unsigned newest = find_newest(survey, listed);
        bool sees_all = history->disks[newest].commits == surviving;
        if (sees_all && listed != history->used)
            continue;
        struct ballot ballot = ballot_of(survey, newest, listed);
        bool opens = quorum_judge(&survey->roots[newest], ballot, QUORUM_TO_OPEN) == QUORUM_IS_MET;
        if (opens && !sees_all && !counts_wiped_voter(survey, newest, listed)) {
            print_disks("listed", listed);
            search_fail(NULL, "an opening has a quorum, but lacks an acknowledged commit");
        }
        if (!opens && listed == history->used)
            search_fail(NULL, "a pool has no quorum with all of its disks");
    }
}

void history_check_openings(const struct history *history)
{
    struct survey survey;
    take_survey(history, &survey);
    check_meetings(&survey);
    if (!history->has_waived)
        check_quorums(&survey);
}
