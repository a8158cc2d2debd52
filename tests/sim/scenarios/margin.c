/* margin.c: a pool goes through a random history of commands, interruptions and harm, and after
 * each step the oracle says how much it could truly lose. margin_judge.c has the rules. */
#include "tests/sim/scenarios/margin.h"

#include <errno.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"
#include "tests/sim/scenarios/scenarios.h"

enum {
    STEPS = 24
};

/* ---- Interruptions ---- */

void trial_crash(struct trial *trial, enum outage outage)
{
    const struct machine *machine = trial->world->machine;
    trace(1, "outage %d", outage);
    if (outage == OUTAGE_PROCESS)
        totals.kills++;
    else
        totals.power_cuts++;
    struct machine *survivor = machine_after(machine, outage, rng_next(&trial->world->rng));
    /* A reboot does not cure a drive. */
    EACH_BAY (bay, ALL_BAYS)
        survivor->bays[bay].fault = machine->bays[bay].fault;
    trial->step.survivor = survivor;
    trial->step.changes_left = 0;
    trace_mute();
}

static void interrupt_when_due(void *context)
{
    struct trial *trial = context;
    struct world *world = trial->world;
    if (trial->step.changes_left == 0)
        return;
    trial->step.changes_left--;
    if (trial->step.changes_left > 0)
        return;
    switch (trial->step.interruption) {
    case UNINTERRUPTED:
        break;
    case CANCELLED:
        trace(1, "cancel");
        if (world->upkeep)
            (void)upkeep_cancel(world->upkeep);
        break;
    case KILLED:
        trial_crash(trial, OUTAGE_PROCESS);
        break;
    case POWER_CUT:
        trial_crash(trial, random_power_cut(&world->rng));
        break;
    }
}

/* ---- One step ---- */

/* After a crash the pool may be in any state of the history. That state is made the newest, so that
 * later changes start from it. The others stay possible until a sync has succeeded. */
static bool find_model(struct world *world)
{
    if (world->history_length == 1)
        return true;
    for (size_t left = world->history_length; left > 0; left--) {
        struct model *model = world->history[left - 1];
        if (compare_metadata(world->pool, model, MUST_READ))
            continue;
        model->references++;
        world_record(world, model);
        return true;
    }
    return false;
}

static void open_pool(struct trial *trial, enum opening opening)
{
    struct world *world = trial->world;
    int error;
    if (opening == AS_DEGRADED_MOUNT)
        error = world_try_open_degraded(world);
    else
        error = world_try_open(world, opening == AS_MOUNT ? POOL_WRITE : POOL_WRITE_LATER);
    if (trial->step.survivor)
        return;
    if (!error && find_model(world))
        return;
    require(trial->troubled || error == -ENOTUNIQ, "lost: the pool does not open whole: %s",
            last_problem.text);
    world_try_close(world);
}

/* Status speaks of the pool in memory and the oracle of the drives, so the two are compared only
 * once a sync has made them the same. Returns false if the pool could not do that. */
static bool settle(struct trial *trial, bool was_writable)
{
    struct world *world = trial->world;
    if (!world_status(world)->writable)
        return !was_writable && !trial->troubled;
    int error = pool_sync(world->pool);
    trace(1, "sync: %d", error);
    if (error || trial->step.survivor)
        return false;

    world_keep_only(world, world_model(world));
    struct truth *truth = oracle_examine(world->machine, bays_present(world), VIEW_STORED);
    trial->acknowledged = truth->root;
    if (trial->step.has_read_everything)
        trial->silently_damaged &= ~(truth->members & ~trial->troubled);
    oracle_free(truth);
    return true;
}

static void use_pool(struct trial *trial, action *act, enum opening opening)
{
    struct world *world = trial->world;
    bool closes = false;
    if (!world->pool) {
        open_pool(trial, opening);
        closes = opening == AS_COMMAND;
    }
    if (!world->pool || trial->step.survivor)
        return;
    bool was_writable = world_status(world)->writable;
    act(trial);
    if (!world->pool || trial->step.survivor)
        return;
    bool is_settled = settle(trial, was_writable);
    if (is_settled)
        judge_claim(trial, world);
    if (closes || !is_settled)
        world_try_close(world);
}

/* The last step may have left the only copy of something on a troubled disk. No pool could promise
 * anything from there, so the trouble ends. */
static void end_unbearable_trouble(struct trial *trial)
{
    struct world *world = trial->world;
    if (!trial->troubled || working_bays_suffice(trial))
        return;
    trace(1, "all faults end, and the pool is killed");
    trial->world = world_after(world, OUTAGE_PROCESS);
    world_free(world);
    harm_end_faults(trial->world, ALL_BAYS);
    trial->troubled = 0;
}

static void play_step(struct trial *trial, action *act, enum opening opening, struct step step)
{
    struct world *world = trial->world;
    if (trial->is_split)
        return;
    if (!world->pool)
        trial->troubled = bays_faulty(world);
    trace(1, "-- step with bays %#x present, %#x troubled and %#x silently damaged",
          bays_present(world), trial->troubled, trial->silently_damaged);
    step.cached = oracle_examine(world->machine, bays_present(world), VIEW_CACHED);
    step.stored = oracle_examine(world->machine, bays_present(world), VIEW_STORED);
    trial->step = step;

    world->machine->before_change = interrupt_when_due;
    world->machine->before_change_context = trial;
    use_pool(trial, act, opening);
    world->machine->before_change = NULL;
    if (trial->step.survivor) {
        trial->world = world_fork(world, trial->step.survivor);
        world_free(world);
        trace_unmute();
    }

    judge_lowering(trial);
    oracle_free(step.cached);
    oracle_free(step.stored);
    judge_files(trial);
    end_unbearable_trouble(trial);
}

void trial_play_calm_step(struct trial *trial, action *act, enum opening opening)
{
    play_step(trial, act, opening, (struct step){.interruption = UNINTERRUPTED});
}

/* Early interruptions are the most likely, since many commands are short. */
static void play_rough_step(struct trial *trial, action *act)
{
    static const enum opening openings[] = {AS_MOUNT,   AS_MOUNT,   AS_MOUNT,
                                            AS_COMMAND, AS_COMMAND, AS_DEGRADED_MOUNT};
    struct world *world = trial->world;
    struct rng *rng = &world->rng;
    unsigned disks = bay_count(bays_present(world));
    struct step step = {0};
    step.interruption = (enum interruption)rng_between(rng, UNINTERRUPTED, POWER_CUT);
    unsigned latest = rng_between(rng, 10 * disks, 70 * disks);
    step.changes_left = rng_between(rng, 1, latest);
    enum opening opening = RNG_PICK(rng, openings);
    play_step(trial, act, opening, step);
}

void trial_stop_pool(struct trial *trial)
{
    if (trial->world->pool)
        play_rough_step(trial, rng_one_in(&trial->world->rng, 2) ? action_unmount : action_crash);
}

static void do_some_harm(struct trial *trial)
{
    const struct harm *harm = harm_choose(trial);
    if (harm_needs_closed_pool(harm))
        trial_stop_pool(trial);
    if (!trial->world->pool)
        trial->troubled = bays_faulty(trial->world);
    if (!trial->is_split)
        harm_do(trial, harm);
}

void margin_is_never_overstated_or_lowered(uint64_t seed)
{
    struct trial trial = {.world = world_new_random(seed)};
    /* Some histories are mostly commands, and others mostly harm. */
    unsigned harm_odds = rng_between(&trial.world->rng, 1, 4);
    trial_play_calm_step(&trial, action_write, AS_MOUNT);
    for (unsigned step = 0; step < STEPS; step++) {
        if (rng_one_in(&trial.world->rng, trial.step.has_interrupted_a_job ? 2 : harm_odds))
            do_some_harm(&trial);
        play_rough_step(&trial, action_any);
        if (rng_one_in(&trial.world->rng, 6))
            trial_stop_pool(&trial);
    }
    ending_require_way_back(&trial);
    if (trial.is_split)
        trace(1, "the history ends in a split");
    else
        ending_replace_from_stale_minority(&trial);

    EACH_BAY (bay, ALL_BAYS)
        drive_free(&trial.old_copies[bay]);
    world_free(trial.world);
}
