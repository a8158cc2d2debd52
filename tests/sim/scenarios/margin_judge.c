/* margin_judge.c: the three rules that hold after every step, with the disks left as they are. */
#include <errno.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"
#include "tests/sim/scenarios/margin.h"

static int lesser(int one, int other)
{
    return one < other ? one : other;
}

/* ---- Rule 1: status claims no more than the truth, where the pool could know ----
 *
 * The pool could know everything, with two exceptions.
 *
 * - It cannot know of silent damage: bad sectors, lost files, or a rollback too short for the roots
 *   to reveal. That lasts until a scrub has read the whole of that disk, and has been committed.
 *   Until then the claim may be too high by one for each such disk, and by no more.
 * - It cannot know that a drive is going to fail its next call. So what a faulty drive holds still
 *   counts, until status itself calls that disk failing. */

static bool fails_for_good(const struct bay *bay)
{
    return bay->fault.failures == FAILS_FOREVER && bay->fault.skip == 0;
}

void judge_claim(const struct trial *trial, struct world *world)
{
    const struct pool_status *status = world_status(world);
    bay_set attached = 0;
    bay_set failing = 0;
    for (unsigned i = 0; i < status->disk_count; i++) {
        const struct disk_status *disk = &status->disks[i];
        unsigned bay = bay_at(disk->path);
        if (disk->state == DISK_MISSING || bay == SYSTEM_BAY)
            continue;
        if (world->machine->bays[bay].presence == BAY_MOUNTED)
            attached |= BAY(bay);
        if (disk->state == DISK_FAILING && fails_for_good(&world->machine->bays[bay]))
            failing |= BAY(bay);
    }

    struct truth *truth = oracle_examine(world->machine, attached, VIEW_CACHED);
    bay_set counted = attached & ~failing;
    int margin = oracle_margin(truth, counted, 0);
    int full_margin = oracle_margin(truth, counted, SPARE_SECTORS);
    int excused = (int)bay_count(trial->silently_damaged & counted);
    int claim = (int)status->can_lose_disks;
    trace(1,
          "  status: state %d, claims %d; truly data %d, metadata %d, with sectors %d; %d excused",
          status->state, claim, oracle_data_margin(truth, counted, 0),
          oracle_metadata_margin(truth, counted, 0), full_margin, excused);

    require(claim == 0 || claim <= margin + excused,
            "overstated: status says that %d disks can be lost, but the margin of the data is %d "
            "and that of the metadata %d, with bays %#x failing and %d silently damaged",
            claim, oracle_data_margin(truth, counted, 0), oracle_metadata_margin(truth, counted, 0),
            failing, excused);
    require(status->state != POOL_HEALTHY || excused > 0 || full_margin >= (int)truth->parity,
            "overstated: a healthy pool of parity %u survives only %d disks and two sectors",
            truth->parity, full_margin);
    oracle_free(truth);
}

/* ---- Rule 2: no step lowers the margin unasked ----
 *
 * The margins of the data and of the metadata, each with and without the spare sectors, must end at
 * no less than they began, or else at no less than the parity. A margin is the lesser of what is
 * cached and what is stored. Only these things may cost a disk each:
 *
 * - A troubled disk, since it may fail just after the pool has come to rely on it.
 * - A replacement that is called off while its old disk does not work, which asks for that loss.
 * - An absent member, but only for what has to be written without it. That is new data, and the
 *   metadata, which changes with every commit. Data that is merely moved has no such excuse.
 *
 * None of them excuses the loss of a last copy, because the working disks alone had everything when
 * the step began. */

struct measure {
    const char *name;
    int (*margin)(const struct truth *truth, bay_set working, unsigned sectors);
    unsigned sectors;
    bool changes_with_every_commit;
};

static const struct measure measures[] = {
    {"data", oracle_data_margin, 0, false},
    {"data", oracle_data_margin, SPARE_SECTORS, false},
    {"metadata", oracle_metadata_margin, 0, true},
    {"metadata", oracle_metadata_margin, SPARE_SECTORS, true},
};

static int take_measure(const struct measure *measure, const struct truth *cached,
                        const struct truth *stored)
{
    return lesser(measure->margin(cached, ALL_BAYS, measure->sectors),
                  measure->margin(stored, ALL_BAYS, measure->sectors));
}

static bay_set bays_of_disk(const struct truth *truth, uint64_t id)
{
    bay_set bays = 0;
    EACH_BAY (bay, truth->members)
        if (truth->disk_ids[bay] == id)
            bays |= BAY(bay);
    return bays;
}

/* Returns the new disks that the user has asked to do without. The request stays in force, since
 * any later step may be the one that carries it out. */
static bay_set bays_given_up(const struct trial *trial)
{
    const struct truth *before = trial->step.cached;
    bay_set given_up = 0;
    for (unsigned i = 0; i < trial->call_off_count; i++) {
        const struct call_off *call_off = &trial->call_offs[i];
        bool old_disk_works = bays_of_disk(before, call_off->old_id) & ~trial->troubled;
        if (!old_disk_works)
            given_up |= bays_of_disk(before, call_off->new_id);
    }
    return given_up;
}

static int absent_members(const struct truth *truth)
{
    return (int)(truth->member_count - bay_count(truth->members));
}

void judge_lowering(const struct trial *trial)
{
    const struct step *step = &trial->step;
    const struct world *world = trial->world;
    struct truth *cached = oracle_examine(world->machine, bays_present(world), VIEW_CACHED);
    struct truth *stored = oracle_examine(world->machine, bays_present(world), VIEW_STORED);
    /* A reshape to less parity asks for that much less. */
    int parity = lesser((int)step->cached->parity, (int)cached->parity);
    bay_set members = step->cached->members | cached->members;
    int excused = (int)bay_count((trial->troubled & members) | bays_given_up(trial));

    for (size_t i = 0; i < COUNT_OF(measures); i++) {
        const struct measure *measure = &measures[i];
        int before = take_measure(measure, step->cached, step->stored);
        int after = take_measure(measure, cached, stored);
        int target = parity;
        if (measure->changes_with_every_commit || step->stores_new_data)
            target -= absent_members(cached);
        require(measure->sectors > 0 || after != MARGIN_LOST,
                "lost: the step has given up the last copy of some %s",
                cached->has_database && stored->has_database ? "data" : "metadata");
        require(after >= lesser(before, target) - excused,
                "lowered: the margin of the %s with %u more sectors went from %d to %d, at parity "
                "%d with %d disks excused",
                measure->name, measure->sectors, before, after, parity, excused);
    }
    oracle_free(cached);
    oracle_free(stored);
}

/* ---- Rule 3: every synced file reads, unless the opening is refused as a split ---- */

void judge_files(struct trial *trial)
{
    struct world *world = trial->world;
    enum outage outage = OUTAGE_PROCESS;
    if (rng_one_in(&world->rng, 2))
        outage = random_power_cut(&world->rng);
    struct world *copy = world_after(world, outage);
    /* The step may have moved something onto a drive that takes writes but fails reads. */
    if (working_bays_suffice(trial)) {
        EACH_BAY (bay, ALL_BAYS)
            copy->machine->bays[bay].fault = world->machine->bays[bay].fault;
    }

    trace(1, "{ reading a copy after outage %d", outage);
    int error = world_try_open(copy, POOL_READ);
    if (error == -ENOTUNIQ) {
        trial->is_split = true;
    } else {
        require(!error, "lost: the pool does not open: %s", last_problem.text);
        judge_claim(trial, copy);
        world_verify(copy);
        /* The reads may have shown a disk to be failing. */
        if (bays_faulty(copy))
            judge_claim(trial, copy);
    }
    world_free(copy);
    trace(1, "}");
}
