/* scrub.c: the commands check and repair. A repair asks the reconciler for all that restores
 * protection, and a check only reads. */
#include <errno.h>

#include "fs/pool/commit.h"
#include "fs/pool/state.h"
#include "fs/upkeep/mend.h"
#include "fs/upkeep/newcomer.h"
#include "fs/upkeep/reconcile.h"
#include "fs/upkeep/take_back.h"

/* A counter must stay below the limit for stored numbers. No rate or age that matters is near. */
#define LARGEST_OPTION (1ULL << 60)

static int check(struct upkeep *upkeep, const struct scrub_options *options,
                 struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    upkeep->limit_bytes_per_s = options->limit_bytes_per_s;
    job_expect(upkeep, mend_scrub_bytes(pool));
    if (pool_is_writable(pool))
        TRY(pool_commit(pool));
    TRY(verify_metadata(upkeep, VERIFY_ONLY, findings));
    return mend_scrub(upkeep, NULL, options->older_than_s, findings);
}

/* Takes back the disks that answer, and has the blank ones join. Gives the members that those
 * replace. */
static int gather_disks(struct upkeep *upkeep, const struct scrub_options *options,
                        struct findings *findings, uint64_t *blank, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct members *members = pool->members;
    members->repair_is_forced = members->excuses_any && !options->unattended;
    TRY(take_back_let_go_of_emptied(pool));
    TRY(newcomer_find_blank(pool, blank));

    bool rebuilds = *blank != 0 || intent_shared_seats(&members->root) != 0;
    bool waives = rebuilds && !options->unattended;
    uint64_t repaired_before = members->sectors_repaired_at_opening;
    TRY(take_back_all(upkeep, waives ? MAJORITY_WAIVED : MAJORITY_NEEDED, problem));
    uint64_t repaired = members->sectors_repaired_at_opening - repaired_before;
    findings->counts.bad += repaired;
    findings->counts.repaired += repaired;
    return newcomer_join_blank(pool, *blank);
}

/* A repair finishes a replace or an add, as they restore protection. It leaves a remove alone. */
static struct goal goal_of_repair(const struct root *root, const struct scrub_options *options,
                                  uint64_t blank)
{
    struct goal goal = {
        .members = intent_shared_seats(root) | intent_members(root, ROLE_JOINING),
        .jobs = WANTED_REPAIR,
        .heals = true,
    };
    if (options->unattended)
        goal.members &= root_pursued(root);
    else
        goal.consent.to_loss = blank; /* to put a blank drive in a disk's place is to name it */
    return goal;
}

static int record_repair(struct reconciliation *run, const struct scrub_options *options,
                         uint64_t blank)
{
    struct pool *pool = run->upkeep->pool;
    run->goal = goal_of_repair(&pool->members->root, options, blank);
    ticket_lock_acquire(&pool->locks.commit);
    pool->counters[REPAIR_LIMIT] = min64(options->limit_bytes_per_s, LARGEST_OPTION);
    pool->counters[REPAIR_OLDER_THAN] = min64(options->older_than_s, LARGEST_OPTION);
    int result = reconcile_record_goal(run);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

static int repair(struct reconciliation *run, const struct scrub_options *options,
                  struct problem *problem)
{
    struct upkeep *upkeep = run->upkeep;
    struct pool *pool = upkeep->pool;
    if (pool->options.access == POOL_READ || pool_has_stopped(pool))
        return job_begin_writing(upkeep, problem); /* this says why it cannot */

    uint64_t blank = 0;
    int result = gather_disks(upkeep, options, &run->findings, &blank, problem);
    if (result == -EROFS && !pool_has_stopped(pool)) {
        host_report(pool->host, EVENT_WARNING, NULL, "nothing can be repaired: %s", problem->text);
        problem->text[0] = '\0';
        return check(upkeep, options, &run->findings);
    }
    TRY(result);
    TRY(record_repair(run, options, blank));
    return reconcile(run, problem);
}

int upkeep_scrub(struct upkeep *upkeep, const struct scrub_options *options,
                 struct scrub_report *report, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct reconciliation run = {.upkeep = upkeep};
    *report = (struct scrub_report){0};
    TRY(job_begin(upkeep, options->repair ? "repair" : "check", problem));
    uint64_t sound_before = findings_sound_members(pool);

    int result;
    if (options->repair) {
        result = repair(&run, options, problem);
        report->repaired = (findings_sound_members(pool) & ~sound_before) != 0;
    } else {
        result = check(upkeep, options, &run.findings);
    }
    report->rebuilt_disks = run.replaced_disks;
    int report_result = findings_conclude(pool, &run.findings, options, report);
    return job_end(upkeep, result ? result : report_result, problem);
}
