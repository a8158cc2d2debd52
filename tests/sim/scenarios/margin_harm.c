/* margin_harm.c: what befalls the disks between steps.
 *
 * Harm is not held to the pool's promise. It goes as far as the oracle allows, which is to the last
 * copy of a page and the last sector that a stripe needs. Each harm is therefore first done to a
 * copy of the machine, and is dropped if that copy has lost something. */
#include <errno.h>

#include "tests/sim/aimed_damage.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/damage.h"
#include "tests/sim/harness.h"
#include "tests/sim/scenarios/margin.h"

/* ---- The state of the bays ---- */

bay_set bays_present(const struct world *world)
{
    bay_set present = 0;
    EACH_BAY (bay, world->listed)
        if (world->machine->bays[bay].presence == BAY_MOUNTED)
            present |= BAY(bay);
    return present;
}

bay_set bays_faulty(const struct world *world)
{
    bay_set faulty = 0;
    EACH_BAY (index, bays_present(world)) {
        const struct bay *bay = &world->machine->bays[index];
        if (bay->fault.failures > 0 || bay->drive.size_bytes < world->drive_bytes)
            faulty |= BAY(index);
    }
    return faulty;
}

static bay_set bays_with_a_drive(const struct world *world)
{
    bay_set bays = 0;
    EACH_BAY (bay, ALL_BAYS)
        if (world->machine->bays[bay].drive.top)
            bays |= BAY(bay);
    return bays;
}

/* Tells whether the newest root on the `examined` bays can be read from the `used` ones. */
static bool bays_suffice(const struct trial *trial, bay_set examined, bay_set used)
{
    static const enum oracle_view views[] = {VIEW_CACHED, VIEW_STORED};
    bool suffice = true;
    for (size_t i = 0; i < COUNT_OF(views) && suffice; i++) {
        struct truth *truth = oracle_examine(trial->world->machine, examined, views[i]);
        suffice = !root_stamp_is_older(truth->root, trial->acknowledged) &&
                  oracle_margin(truth, used, 0) != MARGIN_LOST;
        oracle_free(truth);
    }
    return suffice;
}

/* After a crash, a troubled disk may hold a root that the others lack. The pool may then open with
 * either root, so both must be readable. */
bool working_bays_suffice(const struct trial *trial)
{
    bay_set present = bays_present(trial->world);
    bay_set working = present & ~trial->troubled;
    if (working != present && !bays_suffice(trial, present, working))
        return false;
    return bays_suffice(trial, working, working);
}

/* ---- Whole disks ---- */

/* The target of one harm. */
struct victim {
    const struct truth *truth; /* of the present bays, before the harm */
    unsigned index;            /* of the bay of a present member */
    bool pool_is_open;
    uint64_t seed;

    /* These differ between a world and the copy on which the harm is tried first. */
    struct trial *trial;
    struct world *world;
    struct bay *bay;
    struct rng *rng;
};

static void swap_drive(struct bay *bay, struct drive drive)
{
    drive_free(&bay->drive);
    bay->drive = drive;
}

/* A drive that is pulled out loses what was not flushed. */
static void unplug(const struct victim *victim)
{
    enum outage outage = random_power_cut(victim->rng);
    swap_drive(victim->bay, drive_after(&victim->bay->drive, outage, victim->rng));
    victim->bay->presence = BAY_GONE;
}

/* The usual cause is a reboot before a new disk has been put in fstab. */
static void leave_off_the_list(const struct victim *victim)
{
    const struct job *job = &victim->world->job;
    bool has_new_disk = job->kind == JOB_ADD || job->kind == JOB_REPLACE;
    victim->world->listed &= ~BAY(has_new_disk ? job->new_bay : victim->index);
}

static void wipe(const struct victim *victim)
{
    machine_insert(victim->world->machine, victim->index, victim->world->drive_bytes);
    victim->trial->silently_damaged &= ~BAY(victim->index);
}

static void roll_back(const struct victim *victim)
{
    const struct drive *old = &victim->trial->old_copies[victim->index];
    if (!old->top)
        return;
    swap_drive(victim->bay, drive_after(old, OUTAGE_DROPS_ALL, victim->rng));

    /* A crash can keep one root from reaching a disk, and can leave another there that the pool
     * never went on with. Only a rollback by more than those two is sure to show. */
    struct truth *now = oracle_examine(victim->world->machine, BAY(victim->index), VIEW_CACHED);
    uint64_t generation = victim->truth->own_roots[victim->index].generation;
    if (now->root.generation + 2 >= generation)
        victim->trial->silently_damaged |= BAY(victim->index);
    oracle_free(now);
}

static void set_fault(const struct victim *victim, struct fault fault)
{
    victim->bay->fault = fault;
    victim->trial->troubled |= BAY(victim->index);
}

static void fail_at_random(const struct victim *victim)
{
    set_fault(victim, random_error(victim->rng));
}

static void fail_reads(const struct victim *victim)
{
    set_fault(victim, permanent_fault(CALL_READ, EIO));
}

static void fail_writes(const struct victim *victim)
{
    struct fault fault = permanent_fault(CALLS_THAT_CHANGE, EIO);
    fault.skip = rng_below(victim->rng, 60);
    set_fault(victim, fault);
}

static void fill(const struct victim *victim)
{
    struct drive *drive = &victim->bay->drive;
    drive->size_bytes = drive->used_bytes + (uint64_t)rng_below(victim->rng, 30) * SECTOR_BYTES;
    victim->trial->troubled |= BAY(victim->index);
}

void harm_end_faults(struct world *world, bay_set bays)
{
    EACH_BAY (index, bays & bays_with_a_drive(world)) {
        struct bay *bay = &world->machine->bays[index];
        bay->fault = (struct fault){0};
        bay->drive.size_bytes = world->drive_bytes;
    }
}

/* This is the opposite of harm, but a disk may return with a root that nothing can be read by. */
static void bring_one_back(const struct victim *victim)
{
    struct world *world = victim->world;
    bay_set out = (bays_with_a_drive(world) & ~bays_present(world)) | bays_faulty(world);
    if (!out)
        return;
    unsigned bay = bay_choose_one(victim->rng, out);
    harm_end_faults(world, BAY(bay));
    world->machine->bays[bay].presence = BAY_MOUNTED;
    world->listed |= BAY(bay);
    victim->trial->troubled |= BAY(bay);
}

/* ---- Silent damage ---- */

static void rot_files(const struct victim *victim)
{
    unsigned count = rng_between(victim->rng, 1, 6);
    damage_at_random(victim->world->machine, BAY(victim->index), FILES_ALL, count, victim->rng);
    victim->trial->silently_damaged |= BAY(victim->index);
    /* A pool stops writing to a disk whose files are deleted while it has them open. */
    if (victim->pool_is_open)
        victim->trial->troubled |= BAY(victim->index);
}

static void delete_shards(const struct victim *victim)
{
    damage_delete_shards(victim->world->machine, victim->truth, victim->index);
    victim->trial->silently_damaged |= BAY(victim->index);
}

static void leave_one_copy_of_a_page(const struct victim *victim)
{
    const struct truth *truth = victim->truth;
    const struct true_page *page = &truth->pages[rng_below(victim->rng, truth->page_count)];
    unsigned spared = bay_choose_one(victim->rng, true_page_bays(page));
    damage_all_copies_but_one(victim->world->machine, page, spared, victim->rng);
    victim->trial->silently_damaged |= true_page_bays(page);
}

/* At its worst this takes as many whole columns as there is parity, and then the spare sectors. */
static void thin_a_stripe(const struct victim *victim)
{
    const struct truth *truth = victim->truth;
    struct machine *machine = victim->world->machine;
    struct rng *rng = victim->rng;
    if (truth->segment_count == 0)
        return;
    const struct true_segment *segment = &truth->segments[rng_below(rng, truth->segment_count)];
    bay_set bays = true_segment_bays(segment);
    bay_set columns = bay_choose(rng, bays, rng_between(rng, 0, segment->parity));
    unsigned rows = rng_one_in(rng, 2) ? MOST_STRIPE_ROWS : SPARE_SECTORS + 1;
    damage_first_stripe(machine, segment, columns, rows, rng);

    bay_set further = bay_choose(rng, bays & ~columns, rng_below(rng, 2));
    damage_first_stripe(machine, segment, further, SPARE_SECTORS, rng);
    victim->trial->silently_damaged |= columns | further;
}

/* ---- Choosing and doing ---- */

struct harm {
    const char *name;
    void (*apply)(const struct victim *victim);
    unsigned weight, weight_in_mid_job;
    bool needs_closed_pool;
};

#define HARM(function, ...)                                                                        \
    {                                                                                              \
        .name = #function, .apply = (function), __VA_ARGS__                                        \
    }

static const struct harm harms[] = {
    HARM(unplug, .weight = 3, .weight_in_mid_job = 2, .needs_closed_pool = true),
    HARM(leave_off_the_list, .weight = 1, .weight_in_mid_job = 2, .needs_closed_pool = true),
    HARM(wipe, .weight = 2, .weight_in_mid_job = 1, .needs_closed_pool = true),
    HARM(roll_back, .weight = 2, .weight_in_mid_job = 2, .needs_closed_pool = true),
    HARM(fail_at_random, .weight = 2, .weight_in_mid_job = 2),
    HARM(fail_reads, .weight = 1, .weight_in_mid_job = 1),
    HARM(fail_writes, .weight = 1, .weight_in_mid_job = 1),
    HARM(fill, .weight = 1, .weight_in_mid_job = 1),
    HARM(bring_one_back, .weight = 9, .weight_in_mid_job = 2),
    HARM(rot_files, .weight = 2, .weight_in_mid_job = 1),
    HARM(delete_shards, .weight = 1, .weight_in_mid_job = 1, .needs_closed_pool = true),
    HARM(leave_one_copy_of_a_page, .weight = 2, .weight_in_mid_job = 6),
    HARM(thin_a_stripe, .weight = 2, .weight_in_mid_job = 2),
};

static unsigned weight_now(const struct trial *trial, const struct harm *harm)
{
    return trial->step.has_interrupted_a_job ? harm->weight_in_mid_job : harm->weight;
}

const struct harm *harm_choose(struct trial *trial)
{
    unsigned total = 0;
    for (size_t i = 0; i < COUNT_OF(harms); i++)
        total += weight_now(trial, &harms[i]);
    unsigned skip = rng_below(&trial->world->rng, total);
    const struct harm *harm = harms;
    for (; skip >= weight_now(trial, harm); harm++)
        skip -= weight_now(trial, harm);
    return harm;
}

bool harm_needs_closed_pool(const struct harm *harm)
{
    return harm->needs_closed_pool;
}

/* The same aim does the same harm to a world and to its copy. */
static void apply(struct trial *trial, const struct harm *harm, struct victim aim)
{
    struct rng rng = {.state = aim.seed};
    aim.trial = trial;
    aim.world = trial->world;
    aim.rng = &rng;
    aim.bay = &trial->world->machine->bays[aim.index];
    harm->apply(&aim);
}

/* In the end every drive comes back, and the newest root may be on one that is away now. A pool
 * that then lacks more members than its parity stays read-only, even if it has lost nothing. */
static bool can_be_healed(const struct trial *trial)
{
    struct truth *truth = oracle_examine(trial->world->machine, ALL_BAYS, VIEW_CACHED);
    bool has_enough_members = truth->member_count - bay_count(truth->members) <= truth->parity;
    oracle_free(truth);
    return has_enough_members && bays_suffice(trial, ALL_BAYS, ALL_BAYS);
}

static bool is_bearable(const struct trial *trial, const struct harm *harm, struct victim aim)
{
    struct trial copy = *trial;
    copy.world = world_after(trial->world, OUTAGE_PROCESS);
    EACH_BAY (index, ALL_BAYS)
        copy.world->machine->bays[index].fault = trial->world->machine->bays[index].fault;
    trace_mute();
    apply(&copy, harm, aim);
    trace_unmute();
    bool bearable = working_bays_suffice(&copy) && can_be_healed(&copy);
    world_free(copy.world);
    return bearable;
}

/* A copy is only sometimes renewed, so that rollbacks are of any length. */
static void keep_old_copies(struct trial *trial, bay_set bays)
{
    struct world *world = trial->world;
    EACH_BAY (bay, bays) {
        struct drive *copy = &trial->old_copies[bay];
        if (copy->top && !rng_one_in(&world->rng, 6))
            continue;
        drive_free(copy);
        *copy = drive_after(&world->machine->bays[bay].drive, OUTAGE_DROPS_ALL, &world->rng);
        copy->size_bytes = world->drive_bytes;
    }
}

void harm_do(struct trial *trial, const struct harm *harm)
{
    struct world *world = trial->world;
    struct truth *truth = oracle_examine(world->machine, bays_present(world), VIEW_CACHED);
    struct victim aim = {.truth = truth, .pool_is_open = world->pool != NULL};
    aim.index = bay_choose_one(&world->rng, truth->members);
    aim.seed = rng_next(&world->rng);
    keep_old_copies(trial, truth->members);
    if (is_bearable(trial, harm, aim)) {
        trace(1, "harm: %s, aimed at bay %u", harm->name, aim.index);
        apply(trial, harm, aim);
    }
    oracle_free(truth);
}
