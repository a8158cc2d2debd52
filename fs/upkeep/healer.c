/* healer.c: decides when the pool heals itself, and says so in the log.
 *
 * It runs the reconciler when the pool is opened, when it is time to look for a disk, and when what
 * the pool knows has changed. Work that fails is tried again after ever longer pauses. Data that is
 * beyond recovery is tried only after a change, so an idle pool comes to rest. */
#include "fs/upkeep/healer.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pool/commit.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"
#include "fs/upkeep/reconcile.h"
#include "fs/upkeep/take_back.h"

enum {
    POLL_MS = 500,
    FIRST_RETRY_MS = 10 * 1000,
    LONGEST_RETRY_MS = 24 * 60 * 60 * 1000
};

/* What the healer goes by. While this stays the same, another run would do what the last one did.
 * All fields are of one type, so that there is no padding to compare. */
struct outlook {
    uint64_t writing, trusted, current, damaged, suspects;
    uint64_t holding, lacking, unsound_segments;
    uint64_t pursued_members, wanted_jobs;
};

/* Only the thread that has begun a job uses this. */
struct healer {
    bool must_run; /* it has never run, or was stopped on its way */
    struct outlook outlook;
    uint64_t checkpoint; /* the latest that was durable when `outlook` was taken */
    int64_t retry_at_ms; /* 0 unless the last run left work that it may yet be able to do */
    int64_t retry_pause_ms;
};

struct healer *healer_new(void)
{
    struct healer *healer = calloc(1, sizeof *healer);
    if (healer)
        healer->must_run = true;
    return healer;
}

bool upkeep_heals(const struct upkeep *upkeep)
{
    const struct pool_options *options = &upkeep->pool->options;
    return options->access == POOL_WRITE && !options->no_healing;
}

/* ---- When to run ---- */

static struct goal current_goal(const struct upkeep *upkeep)
{
    const struct pool *pool = upkeep->pool;
    return (struct goal){
        .members = root_pursued(&pool->members->root) & ~upkeep->suspended_members,
        .jobs = (unsigned)pool->counters[WANTED_JOBS] & ~upkeep->suspended_jobs,
        .heals = true,
    };
}

static int take_outlook(struct upkeep *upkeep, struct outlook *out)
{
    struct pool *pool = upkeep->pool;
    const struct members *members = pool->members;
    struct evidence evidence;
    int result = pool_evidence(pool, &evidence);

    struct goal goal = current_goal(upkeep);
    *out = (struct outlook){
        .writing = evidence.writing,
        .trusted = evidence.trusted,
        .current = members_current(members),
        .damaged = root_damaged(&members->root),
        .suspects = root_suspects(&members->root),
        .holding = evidence.holding & goal.members,
        .lacking = evidence.lacking,
        .unsound_segments = evidence.unsound_segments,
        .pursued_members = goal.members,
        .wanted_jobs = goal.jobs,
    };
    upkeep->healer->checkpoint = commit_durable_checkpoint(pool);
    return result;
}

/* Whatever is recorded is soon committed, so an idle pool is spared even the query. But a disk can
 * go and come back with no commit in between. */
static bool outlook_has_changed(struct upkeep *upkeep)
{
    const struct healer *healer = upkeep->healer;
    const struct pool *pool = upkeep->pool;
    if (commit_durable_checkpoint(pool) == healer->checkpoint &&
        members_trusted(pool->members) == healer->outlook.trusted &&
        members_current(pool->members) == healer->outlook.current)
        return false;
    struct outlook now;
    if (take_outlook(upkeep, &now) != 0)
        return false;
    return memcmp(&now, &healer->outlook, sizeof now) != 0;
}

static bool has_reason_to_run(struct upkeep *upkeep)
{
    const struct healer *healer = upkeep->healer;
    if (healer->must_run)
        return true;
    if (healer->retry_at_ms != 0 && host_ms(upkeep->pool->host) >= healer->retry_at_ms)
        return true;
    return outlook_has_changed(upkeep);
}

/* Every step commits, which stops a pool that has lost its quorum. */
static bool can_commit(const struct pool *pool)
{
    const struct members *members = pool->members;
    uint64_t working = members_without_failed(members, members->writing);
    struct problem unused;
    return pool_is_writable(pool) &&
           members_check_quorum(members, working, QUORUM_TO_CONTINUE, &unused) == 0;
}

static bool has_work_left(const struct outlook *outlook)
{
    uint64_t unwell = ~outlook->current | outlook->damaged | outlook->suspects | outlook->lacking;
    return (unwell & outlook->writing) != 0 || outlook->pursued_members != 0 ||
           outlook->wanted_jobs != 0;
}

static void schedule_retry(struct healer *healer, bool has_failed, int64_t now_ms)
{
    if (!has_failed) {
        healer->retry_at_ms = 0;
        healer->retry_pause_ms = 0;
        return;
    }
    int64_t doubled_ms = min_signed(2 * healer->retry_pause_ms, LONGEST_RETRY_MS);
    healer->retry_pause_ms = max_signed(doubled_ms, FIRST_RETRY_MS);
    healer->retry_at_ms = now_ms + healer->retry_pause_ms;
}

/* ---- What to say ---- */

static const char *const WORK[STEP_NONE] = {
    [STEP_MEND_METADATA] = "bringing the metadata up to date",
    [STEP_DOUBT_SHARDS] = "listing the shards of a disk that may have lost data",
    [STEP_MEND_DATA] = "rebuilding shards",
    [STEP_SCRUB] = "verifying all data",
    [STEP_DRAIN] = "moving data off a disk",
    [STEP_RESHAPE] = "rewriting data in the pool's shape",
    [STEP_COMPACT] = "reclaiming space",
    [STEP_RETIRE] = "retiring a disk",
    [STEP_ADMIT] = "admitting a disk",
    [STEP_KEEP_FEWER_COPIES] = "deleting spare copies of the metadata",
    [STEP_SWEEP] = "deleting stray shards",
};

/* Returns the name of the foremost job that is being finished, or NULL if it only heals. */
static const char *name_of_job(const struct root *root, const struct goal *goal)
{
    uint64_t replacing = goal->members & intent_shared_seats(root);
    /* If the disk that stays has the vote, the replacement was called off, and its new disk goes.
     */
    if (replacing != 0)
        return replacing & intent_members(root, ROLE_JOINING) ? "replace" : "remove";
    if (goal->jobs & WANTED_REPAIR)
        return "repair";
    if (goal->members & root_leaving(root))
        return "remove";
    if (goal->jobs & WANTED_RESHAPE)
        return "reshape";
    if (goal->jobs & WANTED_COMPACT)
        return "compact";
    return goal->members & ~root_voters(root) ? "add" : NULL;
}

static void announce(struct reconciliation *run, enum step_kind kind)
{
    const struct pool *pool = run->upkeep->pool;
    struct upkeep_progress progress;
    upkeep_progress(run->upkeep, &progress);
    const char *job = progress.job;
    if (!progress.healing) {
        job = name_of_job(&pool->members->root, &run->goal);
        if (job)
            host_report(pool->host, EVENT_NOTICE, NULL, "going on with the unfinished %s", job);
    }
    job_show_healing(run->upkeep, WORK[kind], job);
    host_report(pool->host, EVENT_NOTICE, NULL, "healing: %s", WORK[kind]);
}

static void report_cancelled(const struct host *host, const char *job)
{
    host_report(host, EVENT_NOTICE, NULL, "the %s was cancelled", job);
}

static void report_outcome(struct reconciliation *run, int result, struct problem *problem)
{
    struct upkeep *upkeep = run->upkeep;
    const struct host *host = upkeep->pool->host;
    struct upkeep_progress progress;
    upkeep_progress(upkeep, &progress);
    if (job_stop(upkeep) == STOP_CANCEL)
        report_cancelled(host, progress.job);
    if (job_stop(upkeep) != STOP_NONE || !progress.healing)
        return;

    if (result == 0)
        result = reconcile_check_members(run, problem);
    if (result && !problem->text[0])
        job_explain(upkeep, result, problem);
    if (result)
        host_report(host, EVENT_WARNING, NULL, "healing is not finished: %s", problem->text);
    else if (progress.job)
        host_report(host, EVENT_NOTICE, NULL, "the %s has finished", progress.job);
    else
        host_report(host, EVENT_NOTICE, NULL, "healing has finished");
}

/* ---- Running ---- */

/* A run may last for days, and a disk must not wait that long to be taken back. What the run was in
 * the middle of may have counted on that disk's failure, so it starts again. */
static bool gives_way_to_returning_disk(struct upkeep *upkeep)
{
    bool has_tried = false;
    (void)take_back_due(upkeep, &has_tried); /* an error that matters has stopped the pool */
    return has_tried;
}

static int run_reconciler(struct upkeep *upkeep)
{
    struct pool *pool = upkeep->pool;
    struct healer *healer = upkeep->healer;
    struct problem problem = {0};
    struct reconciliation run = {
        .upkeep = upkeep,
        .goal = current_goal(upkeep),
        .announce = announce,
    };
    uint64_t sound_before = findings_sound_members(pool);
    upkeep->gives_way = gives_way_to_returning_disk;
    int result = reconcile(&run, &problem);
    upkeep->gives_way = NULL;
    if (result || run.taken != 0) {
        struct scrub_report report = {.rebuilt_disks = run.replaced_disks};
        report.repaired = (findings_sound_members(pool) & ~sound_before) != 0;
        (void)findings_conclude(pool, &run.findings, &(struct scrub_options){0}, &report);
        int commit_result = pool_commit(pool);
        result = result ? result : commit_result;
        report_outcome(&run, result, &problem);
    }

    healer->must_run = job_stop(upkeep) != STOP_NONE;
    int outlook_result = take_outlook(upkeep, &healer->outlook);
    bool has_failed =
        result || outlook_result || (run.taken != 0 && has_work_left(&healer->outlook));
    schedule_retry(healer, has_failed, host_ms(pool->host));
    pool_remember_status(pool);
    return result;
}

static int heal(struct upkeep *upkeep)
{
    struct pool *pool = upkeep->pool;
    /* A pool that has never had a quorum is mounted read-only, and is left as it is. */
    if (!pool_is_writable(pool) && !pool_has_stopped(pool))
        return 0;
    bool has_tried;
    TRY(take_back_due(upkeep, &has_tried));
    if (!can_commit(pool) || !has_reason_to_run(upkeep))
        return 0;
    return run_reconciler(upkeep);
}

int upkeep_heal(struct upkeep *upkeep)
{
    if (!upkeep_heals(upkeep) || !job_begin_healing(upkeep))
        return 0;
    int result = heal(upkeep);
    job_end_healing(upkeep);
    return result;
}

int upkeep_cancel_unfinished(struct upkeep *upkeep, const char **job, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    TRY(job_begin(upkeep, "cancel", problem));
    const struct root *root = &pool->members->root;
    struct goal goal = {.members = root_pursued(root),
                        .jobs = (unsigned)pool->counters[WANTED_JOBS]};
    *job = pool_is_writable(pool) ? name_of_job(root, &goal) : NULL;
    if (*job) {
        reconcile_stop_pursuing(pool, goal.members, goal.jobs);
        report_cancelled(pool->host, *job);
    }
    return job_end(upkeep, 0, problem);
}

void *healer_thread(void *argument)
{
    struct upkeep *upkeep = argument;
    while (!upkeep->closing) {
        (void)upkeep_heal(upkeep); /* it has reported any failure, and will try again */
        mutex_lock(&upkeep->job_lock);
        if (!upkeep->closing)
            condition_wait_ms(&upkeep->job_changed, &upkeep->job_lock, POLL_MS);
        mutex_unlock(&upkeep->job_lock);
    }
    return NULL;
}
