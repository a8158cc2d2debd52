/* reconcile.c: gathers the evidence, asks for a step, and hands that to the file that does it. */
#include "fs/upkeep/reconcile.h"

#include <errno.h>

#include "fs/members/roster.h"
#include "fs/pool/commit.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/upkeep/mend.h"
#include "fs/upkeep/release.h"
#include "fs/upkeep/rewrite.h"
#include "fs/upkeep/round.h"

/* ---- What is pursued ---- */

int reconcile_record_goal(struct reconciliation *run)
{
    struct upkeep *upkeep = run->upkeep;
    struct pool *pool = upkeep->pool;
    struct root *root = &pool->members->root;
    uint64_t unsettled = root_members(root) & ~intent_members(root, ROLE_ACTIVE);
    intent_set_pursued(root, run->goal.members & (unsettled | intent_shared_seats(root)), true);
    pool->counters[WANTED_JOBS] |= run->goal.jobs;
    upkeep->suspended_members &= ~run->goal.members;
    upkeep->suspended_jobs &= ~run->goal.jobs;
    return pool_commit_locked(pool);
}

void reconcile_stop_pursuing(struct pool *pool, uint64_t members, unsigned jobs)
{
    ticket_lock_acquire(&pool->locks.commit);
    intent_set_pursued(&pool->members->root, members, false);
    pool->counters[WANTED_JOBS] &= ~(uint64_t)jobs;
    meta_touch(pool->meta);
    ticket_lock_release(&pool->locks.commit);
}

static void heed_stop(struct reconciliation *run)
{
    struct upkeep *upkeep = run->upkeep;
    enum stop stop = job_stop(upkeep);
    if (stop == STOP_CANCEL)
        reconcile_stop_pursuing(upkeep->pool, run->goal.members, run->goal.jobs);
    if (stop == STOP_SUSPEND) {
        upkeep->suspended_members |= run->goal.members;
        upkeep->suspended_jobs |= run->goal.jobs;
    }
}

/* ---- Steps ---- */

static int mend_metadata(struct reconciliation *run)
{
    const struct members *members = run->upkeep->pool->members;
    /* A disk that has missed commits has missed the deletions that followed them. */
    run->may_have_strays |= members->writing & ~members_current(members);
    return verify_metadata(run->upkeep, VERIFY_AND_REPAIR, &run->findings);
}

static int mend_data(struct reconciliation *run, uint64_t replaced)
{
    struct repair repair = {.replaced = replaced, .absent_heirs = run->goal.consent.absent_heirs};
    return mend_known_damage(run->upkeep, &repair, &run->findings);
}

static int scrub(struct reconciliation *run, uint64_t replaced)
{
    struct pool *pool = run->upkeep->pool;
    struct repair repair = {.replaced = replaced};
    TRY(mend_scrub(run->upkeep, &repair, pool->counters[REPAIR_OLDER_THAN], &run->findings));
    reconcile_stop_pursuing(pool, 0, WANTED_REPAIR);
    return 0;
}

/* Trying again by itself is of no use if the user must first delete files. But if a disk has
 * dropped out, its return may make room, and a reshape has narrow segments to widen. */
static int end_rewrite(struct pool *pool, int result, uint64_t members, unsigned job,
                       struct problem *problem)
{
    const struct root *root = &pool->members->root;
    bool has_all_disks = (intent_data_takers(root) & ~pool->members->writing) == 0;
    bool left_lost_data = round_left_lost_data(pool, result);
    if (has_all_disks && (left_lost_data || result == -ENOSPC))
        reconcile_stop_pursuing(pool, members, job);
    else if (result == 0 && (has_all_disks || job != WANTED_RESHAPE))
        reconcile_stop_pursuing(pool, 0, job);
    if (left_lost_data)
        problem_describe(problem,
                         "some data is beyond recovery, and stays where it is%s. Restore or delete "
                         "them, and run this again",
                         host_advice(pool->host, TROUBLE_DATA_LOST));
    return result;
}

/* Returns -EAGAIN if the gate has changed its mind, as a disk failed on the way. */
static int release(struct reconciliation *run, enum release kind, unsigned slot)
{
    struct pool *pool = run->upkeep->pool;
    unsigned heir = intent_heir(&pool->members->root, slot);
    enum gate_verdict verdict;
    TRY(release_member(pool, run->goal.consent, kind, slot, &verdict));
    if (verdict != GATE_ALLOWS)
        return -EAGAIN;
    if (heir != slot) {
        run->replaced_disks++;
        run->may_have_strays |= bit(heir);
    }
    return 0;
}

/* A disk that cannot be swept only wastes space. */
static int sweep(struct pool *pool, uint64_t set)
{
    TRY(pool_commit(pool));
    for_each_bit (slot, set) {
        if (!pool_is_writable(pool) || !has_bit(pool->members->writing, slot))
            continue;
        int result = store_sweep(pool->store, slot, pool->members->slots[slot].disk);
        if (result == -ENOMEM)
            return result;
    }
    return 0;
}

static int take_step(struct reconciliation *run, struct step step, struct problem *problem)
{
    struct upkeep *upkeep = run->upkeep;
    struct pool *pool = upkeep->pool;
    switch (step.kind) {
    case STEP_MEND_METADATA:
        return mend_metadata(run);
    case STEP_DOUBT_SHARDS:
        return mend_doubt_shards(upkeep, step.members);
    case STEP_MEND_DATA:
        return mend_data(run, step.members);
    case STEP_SCRUB:
        return scrub(run, step.members);
    case STEP_DRAIN:
        return end_rewrite(pool, rewrite_segments_on(upkeep, step.members), step.members, 0,
                           problem);
    case STEP_RESHAPE:
        return end_rewrite(pool, rewrite_misshapen_segments(upkeep), 0, WANTED_RESHAPE, problem);
    case STEP_COMPACT:
        return end_rewrite(pool, rewrite_wasteful_segments(upkeep), 0, WANTED_COMPACT, problem);
    case STEP_RETIRE:
        return release(run, RELEASE_RETIRE, lowest_bit(step.members));
    case STEP_ADMIT:
        return release(run, RELEASE_ADMIT, lowest_bit(step.members));
    case STEP_KEEP_FEWER_COPIES:
        return release_spare_copies(pool);
    case STEP_SWEEP:
        return sweep(pool, step.members);
    case STEP_NONE:
        break;
    }
    return 0;
}

/* ---- The loop ---- */

static int gather_evidence(const struct reconciliation *run, struct evidence *out)
{
    struct pool *pool = run->upkeep->pool;
    int result = pool_evidence(pool, out);
    out->may_have_strays = run->may_have_strays;
    return result;
}

static int take_steps(struct reconciliation *run, struct problem *problem)
{
    struct pool *pool = run->upkeep->pool;
    for (;;) {
        struct evidence evidence;
        if (!pool_is_writable(pool))
            return -EIO;
        TRY(gather_evidence(run, &evidence));
        struct step step = next_step(&pool->members->root, &run->goal, &evidence, run->taken);
        if (step.kind == STEP_NONE)
            return 0;
        if (run->announce)
            run->announce(run, step.kind);
        TRY(job_yield(run->upkeep));
        int result = take_step(run, step, problem);
        if (result)
            return result == -EAGAIN ? 0 : result;
        run->taken |= (unsigned)bit(step.kind);
    }
}

int reconcile(struct reconciliation *run, struct problem *problem)
{
    struct upkeep *upkeep = run->upkeep;
    struct pool *pool = upkeep->pool;
    /* A copy may have gone bad since an earlier run proved it. */
    ticket_lock_acquire(&pool->locks.commit);
    roster_fail_proof(pool->members, UINT64_MAX);
    ticket_lock_release(&pool->locks.commit);
    if (run->goal.jobs & WANTED_REPAIR) {
        upkeep->limit_bytes_per_s = pool->counters[REPAIR_LIMIT];
        job_expect(upkeep, mend_scrub_bytes(pool));
    }
    int result = take_steps(run, problem);
    heed_stop(run);
    return result;
}

/* ---- Saying what is in the way ---- */

static int explain_refusal(const struct pool *pool, unsigned slot, enum gate_verdict verdict,
                           struct problem *problem)
{
    const struct members *members = pool->members;
    unsigned heir = intent_heir(&members->root, slot);
    char buffers[2][MEMBER_NAME_BYTES];
    const char *name = members_name(members, slot, buffers[0]);
    const char *heir_name = members_name(members, heir, buffers[1]);

    if (verdict == GATE_DATA_IS_LOST)
        return problem_set(problem, -EIO,
                           "%s is kept, as it may hold data that cannot be read without it%s", name,
                           host_advice(pool->host, TROUBLE_LOSS_HOLDS_DISK));
    if (!members->root.members[slot].leaving)
        return problem_set(problem, -EIO, "%s could not take the pool's metadata%s", name,
                           host_advice(pool->host, TROUBLE_NEWCOMER_FAILED));
    bool blames_heir = verdict == GATE_DATA_REMAINS || verdict == GATE_HEIR_NOT_READY;
    bool heir_was_tried = has_bit(members->writing, heir) || members->root.members[heir].joining;
    if (heir != slot && blames_heir && heir_was_tried)
        return problem_set(problem, -EIO, "%s could not take all of the data of %s%s", heir_name,
                           name, host_advice(pool->host, TROUBLE_HEIR_FAILED));
    return problem_set(problem, -EIO, "the other disks cannot yet do without %s%s", name,
                       host_advice(pool->host, TROUBLE_DISK_STILL_NEEDED));
}

int reconcile_check_members(struct reconciliation *run, struct problem *problem)
{
    const struct pool *pool = run->upkeep->pool;
    const struct root *root = &pool->members->root;
    uint64_t leaving = run->goal.members & root_leaving(root);
    uint64_t joining = run->goal.members & intent_members(root, ROLE_JOINING) & ~leaving;
    /* A call-off has done its work once the newcomer is gone, even if the heir has no vote. */
    joining &= ~run->goal.consent.absent_heirs;
    if (leaving == 0 && joining == 0)
        return 0;
    if (run->findings.counts.late_disks & root_members(root) & ~root_leaving(root))
        return -ETIMEDOUT;

    struct evidence evidence;
    TRY(gather_evidence(run, &evidence));
    enum release kind = leaving != 0 ? RELEASE_RETIRE : RELEASE_ADMIT;
    unsigned slot = lowest_bit(leaving != 0 ? leaving : joining);
    enum gate_verdict verdict = gate_judge_release(root, &evidence, run->goal.consent, kind, slot);
    return explain_refusal(pool, slot, verdict, problem);
}
