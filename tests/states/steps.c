/* steps.c: carries out in the model what next_step chooses, as fs/upkeep/reconcile.c does on disks.
 * Whatever is given up here is allowed by the product's gate, and then judged by the oracle. */
#include "fs/base/bytes.h"
#include "tests/states/search.h"
#include "tests/states/world.h"

enum {
    /* This is far more than a run needs if it takes each step once and releases each disk once. */
    MOST_PARTS_IN_A_RUN = 100
};

enum progress {
    STEP_GOES_ON,
    STEP_IS_DONE,
    STEP_ENDS_RUN
};

static struct goal goal_of(const struct world *world)
{
    bool is_typed = world->run.runner == RUN_BY_COMMAND;
    return (struct goal){
        .members = world->belief.goal,
        .jobs = world->run.repairs ? WANTED_REPAIR : 0,
        .heals = world->run.heals,
        .consent.to_loss = is_typed && !world->run.repairs ? UINT64_MAX : 0,
        .consent.to_narrowing = is_typed,
        .consent.absent_heirs = world->belief.absent_heirs,
    };
}

static uint64_t takes_repairs(const struct world *world)
{
    return (uint64_t)(world->belief.writing & ~world->truth.worn);
}

/* ---- Metadata ---- */

static enum progress mend_metadata(struct world *world)
{
    struct truth *truth = &world->truth;
    uint64_t readable = world_readable(world);
    world->stored.has_lost_metadata = (truth->has_page & readable) == 0;
    if (!world->stored.has_lost_metadata)
        set_add(&truth->has_page, takes_repairs(world));
    set_remove(&world->root.is.damaged, readable);
    set_add(&world->root.is.damaged, readable & ~(uint64_t)truth->has_page);

    world->belief.proved = world->belief.writing & truth->has_page;
    for_each_bit (disk, world->belief.proved) {
        world->true_copies[disk] = world->root.copies;
        world->root.complete_copies[disk] = world->root.copies;
    }
    return STEP_IS_DONE;
}

static enum progress keep_fewer_copies(struct world *world)
{
    struct root root;
    small_root_expand(&world->root, &root);
    struct evidence evidence = world_evidence(world);
    if (!gate_allows_fewer_copies(&root, &evidence))
        return STEP_IS_DONE;
    if (world->run.parts_done > 0) {
        set_remove(&world->belief.spare_files, world->belief.writing);
        return STEP_IS_DONE;
    }
    struct world before = *world;
    root_set_copies(&root, root_copies_needed(&root));
    world->root = small_root_of(&root);
    if (world->root.copies < before.root.copies)
        world->belief.spare_files = world->root.is.members;
    world_commit(world);
    judge_fewer_copies(&before, world);
    return STEP_GOES_ON;
}

/* ---- Data ---- */

static enum progress doubt_shards(struct world *world)
{
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++) {
        struct record *record = &world->belief.segments[segment];
        set_add(&record->damaged, record->disks & world->belief.step_members);
    }
    set_remove(&world->root.is.suspect, world->belief.step_members);
    return STEP_IS_DONE;
}

/* This follows may_move in fs/upkeep/outcome.c. */
static bool may_move(const struct world *world, unsigned segment, unsigned disk, unsigned heir)
{
    struct placement placement = world_placement(world, segment);
    placement.health = SEGMENT_SOUND;
    placement.damaged = 0;
    struct data_move move = {.from = placement, .to = placement, .target = world->root.parity};
    move.to.disks = (placement.disks & ~bit(disk)) | bit(heir);
    move.to.complete &= ~bit(disk);
    if (has_bit(world->belief.writing, heir)) {
        move.to.complete = move.to.disks;
        move.proved = move.to.disks & (takes_repairs(world) | ~bit(heir));
        move.target = (int)(count_bits(placement.disks) - placement.needed);
        return gate_allows_move(&move);
    }
    move.to.damaged = world->belief.segments[segment].damaged;
    /* A column counts only if it has been read, and no repair of it has failed. */
    move.proved = world_readable(world) & ~(move.to.damaged & world->truth.worn);
    move.target--;
    return has_bit(world->belief.absent_heirs, heir) && gate_allows_move(&move);
}

static void move_column(struct world *world, unsigned segment, unsigned disk, unsigned heir)
{
    struct world before = *world;
    struct record *record = &world->belief.segments[segment];
    disk_set *intact = &world->truth.intact[segment];
    if (has_bit(record->disks, heir))
        search_fail(world, "a segment has two columns in one seat");
    bool is_known =
        !world->stored.has_loss[segment] || has_bit(*intact & world_readable(world), disk);

    set_remove(&record->disks, bit(disk));
    set_remove(&record->complete, bit(disk));
    set_remove(&record->damaged, bit(disk));
    set_remove(intact, bit(disk));
    set_add(&record->disks, bit(heir));
    if (has_bit(world->belief.writing, heir)) {
        set_add(&record->complete, bit(heir));
        set_add(is_known ? intact : &record->damaged, bit(heir));
    }
    judge_move(&before, world, segment, bit(disk));
}

/* Returns false if nothing can be concluded until a late disk answers. */
static bool verify_segment(struct world *world, unsigned segment)
{
    struct record *record = &world->belief.segments[segment];
    disk_set *intact = &world->truth.intact[segment];
    bool is_lost = is_truly_lost(world, segment);
    if (is_lost && (record->disks & world->truth.late))
        return false;

    uint64_t repaired =
        record->disks & takes_repairs(world) & ~(uint64_t)world->belief.step_members;
    uint64_t seen = record->disks & world_readable(world);
    world->stored.has_loss[segment] = is_lost;
    if (!is_lost)
        set_add(intact, repaired);
    set_add(&record->complete, repaired);
    set_remove(&record->damaged, seen);
    set_add(&record->damaged, seen & ~(uint64_t)*intact);

    for_each_bit (disk, record->disks & world->belief.step_members)
        if (may_move(world, segment, disk, world->root.heir[disk]))
            move_column(world, segment, disk, world->root.heir[disk]);
    return true;
}

static bool has_known_work(const struct world *world, unsigned segment)
{
    struct placement placement = world_placement(world, segment);
    uint64_t unsound = (placement.disks & ~placement.complete) | placement.damaged;
    return (placement.disks & world->belief.step_members) || (unsound & world->belief.writing) ||
           placement.health == SEGMENT_HAS_LOSS;
}

/* A step that concerns the data takes one segment in each part. */
static enum progress after_segment(const struct world *world)
{
    for (unsigned later = world->run.parts_done + 1U; later < MODEL_SEGMENTS; later++)
        if (world->belief.segments[later].disks != 0)
            return STEP_GOES_ON;
    return STEP_IS_DONE;
}

static enum progress mend_data(struct world *world)
{
    unsigned segment = world->run.parts_done;
    bool scrubs = world->run.step_kind == STEP_SCRUB;
    if ((scrubs || has_known_work(world, segment)) && !verify_segment(world, segment))
        return STEP_ENDS_RUN;
    enum progress progress = after_segment(world);
    if (scrubs && progress == STEP_IS_DONE)
        world->stored.wants_repair = false;
    return progress;
}

static enum progress drain(struct world *world)
{
    unsigned segment = world->run.parts_done;
    uint64_t from = world->belief.segments[segment].disks & world->belief.step_members;
    if (from == 0)
        return after_segment(world);
    if (is_truly_lost(world, segment)) {
        /* The pool gives up until the user has dealt with the files. */
        set_remove(&world->root.is.pursued, world->belief.step_members);
        set_add(&world->truth.cancelled, world->belief.step_members);
        return STEP_ENDS_RUN;
    }
    struct world after = *world;
    world_write_segment(&after, segment);
    struct data_move move = {
        .from = world_placement(world, segment),
        .to = world_placement(&after, segment),
        .proved = world->belief.writing,
        .target = world->root.parity,
    };
    if (!gate_allows_move(&move))
        return STEP_ENDS_RUN;
    judge_move(world, &after, segment, from);
    *world = after;
    return after_segment(world);
}

/* ---- Members ---- */

/* The model may use a retired disk's slot for a blank one. */
static void forget_disk(struct world *world, unsigned disk)
{
    for (size_t i = 0; i < sizeof world->truth; i++)
        set_remove((disk_set *)&world->truth + i, bit(disk));
    for (size_t i = 0; i < sizeof world->belief; i++)
        set_remove((disk_set *)&world->belief + i, bit(disk));
    world->true_copies[disk] = 0;
}

/* The first part proposes the change of voters, and the second makes it. Each asks the gate. */
static enum progress release(struct world *world, enum release kind)
{
    unsigned disk = lowest_bit(world->belief.step_members);
    struct root root;
    small_root_expand(&world->root, &root);
    struct evidence evidence = world_evidence(world);
    if (gate_judge_release(&root, &evidence, goal_of(world).consent, kind, disk) != GATE_ALLOWS) {
        if (world->run.parts_done == 0)
            search_fail(world, "a release is chosen that the gate refuses");
        world->root.is.vote_changes = 0;
        return STEP_ENDS_RUN;
    }
    if (world->run.parts_done == 0) {
        intent_propose(&root, intent_vote_changes(&root, kind, disk));
        world->root = small_root_of(&root);
        return STEP_GOES_ON;
    }

    struct world before = *world;
    bool was_drained = intent_role(&root, disk) == ROLE_DRAINING;
    intent_release(&root, kind, disk);
    world->root = small_root_of(&root);
    if (kind == RELEASE_RETIRE)
        forget_disk(world, disk);
    judge_release(&before, world, disk);

    evidence = world_evidence(world);
    if (was_drained && has_bit(world_readable(&before), disk) &&
        gate_allows_erasing(&root, &evidence))
        judge_erasing(&before, disk);
    return STEP_IS_DONE;
}

/* ---- The loop ---- */

static enum progress take_part(struct world *world)
{
    switch ((enum step_kind)world->run.step_kind) {
    case STEP_MEND_METADATA:
        return mend_metadata(world);
    case STEP_DOUBT_SHARDS:
        return doubt_shards(world);
    case STEP_MEND_DATA:
    case STEP_SCRUB:
        return mend_data(world);
    case STEP_DRAIN:
        return drain(world);
    case STEP_RETIRE:
        return release(world, RELEASE_RETIRE);
    case STEP_ADMIT:
        return release(world, RELEASE_ADMIT);
    case STEP_KEEP_FEWER_COPIES:
        return keep_fewer_copies(world);
    case STEP_SWEEP:
        return STEP_IS_DONE; /* the model has no stray shards */
    case STEP_RESHAPE:
    case STEP_COMPACT:
        search_fail(world, "a job is done that nobody asked for");
    case STEP_NONE:
        break;
    }
    return STEP_ENDS_RUN;
}

static void choose_step(struct world *world)
{
    struct root root;
    small_root_expand(&world->root, &root);
    struct goal goal = goal_of(world);
    struct evidence evidence = world_evidence(world);
    unsigned taken = 0;
    for (unsigned kind = 0; kind < STEP_NONE; kind++)
        taken |= (unsigned)world->run.has_taken[kind] << kind;
    struct step step = next_step(&root, &goal, &evidence, taken);
    world->run.step_kind = (uint8_t)step.kind;
    world->belief.step_members = (disk_set)step.members;
}

const char *advance_run(struct world *world)
{
    static const char *const NAMES[STEP_NONE + 1] = {
        [STEP_MEND_METADATA] = "step: mend the metadata",
        [STEP_DOUBT_SHARDS] = "step: doubt shards",
        [STEP_MEND_DATA] = "step: mend a segment",
        [STEP_SCRUB] = "step: scrub a segment",
        [STEP_DRAIN] = "step: drain a segment",
        [STEP_RETIRE] = "step: one root of retiring",
        [STEP_ADMIT] = "step: one root of admitting",
        [STEP_KEEP_FEWER_COPIES] = "step: keep fewer copies",
        [STEP_SWEEP] = "step: sweep",
        [STEP_NONE] = "the run ends",
    };
    struct run *run = &world->run;
    if (run->parts_done == 0)
        choose_step(world);
    unsigned kind = run->step_kind;
    enum progress progress = take_part(world);
    if (kind != STEP_NONE)
        world_commit(world);

    if (progress == STEP_GOES_ON) {
        run->parts_done++;
    } else if (progress == STEP_IS_DONE) {
        run->has_taken[kind] = true;
        run->step_kind = 0;
        run->parts_done = 0;
        world->belief.step_members = 0;
    } else {
        world_end_run(world);
    }
    return NAMES[kind];
}

void finish_run(struct world *world)
{
    for (unsigned parts = 0; world->run.runner != RUN_BY_NOBODY; parts++) {
        if (parts == MOST_PARTS_IN_A_RUN)
            search_fail(world, "a run does not end");
        advance_run(world);
    }
}
