/* world.c: opens, commits and closes the model's pool, and says what that pool can know. */
#include "tests/states/world.h"

#include <stdio.h>

#include "fs/base/bytes.h"
#include "fs/members/quorum.h"
#include "tests/states/search.h"

struct world world_new(unsigned disks, unsigned parity)
{
    struct world world = {.root = small_root_new(disks, parity)};
    world.belief.writing = world.root.is.members;
    world.truth.has_page = world.root.is.members;
    memcpy(world.true_copies, world.root.complete_copies, MODEL_DISKS);
    world_write_segment(&world, 0);
    return world;
}

/* ---- Comparing and printing ---- */

/* Sums do not depend on order, so worlds that differ only in the names of disks get one key. */
uint64_t world_key(const void *state)
{
    const struct world *world = state;
    const struct small_root *root = &world->root;
    uint64_t seats[MODEL_DISKS] = {0};
    for_each_bit (disk, root->is.members) {
        uint64_t facts = sets_with_disk(&root->is, sizeof root->is, disk);
        facts = facts << 16 | sets_with_disk(&world->truth, sizeof world->truth, disk);
        facts = facts << 16 | sets_with_disk(&world->belief, sizeof world->belief, disk);
        facts = facts << 8 | root->complete_copies[disk];
        facts = facts << 8 | world->true_copies[disk];
        seats[root->heir[disk]] += key_mix(0, facts);
    }
    uint64_t key = 0;
    for (unsigned heir = 0; heir < MODEL_DISKS; heir++)
        key += key_mix(0, seats[heir]);
    key = checksum(&world->stored, sizeof world->stored, key_mix(key, root->copies));
    return checksum(&world->run, sizeof world->run, key);
}

static void print_copies(const struct world *world, const uint8_t copies[MODEL_DISKS])
{
    printf(" copies=");
    for_each_bit (disk, world->root.is.members)
        printf("%u", copies[disk]);
}

void world_print(const void *state)
{
    const struct world *world = state;
    printf("    pool:");
    small_root_print(&world->root);
    print_copies(world, world->root.complete_copies);
    print_disks("writing", world->belief.writing);
    print_disks("proved", world->belief.proved);
    print_disks("excused", world->belief.excused);
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++) {
        const struct record *record = &world->belief.segments[segment];
        print_disks(world->stored.has_loss[segment] ? "lost_segment" : "segment", record->disks);
        print_disks("incomplete", (uint64_t)(record->disks & ~record->complete));
        print_disks("bad", record->damaged);
    }
    printf("\n    truth:");
    print_copies(world, world->true_copies);
    print_disks("page", world->truth.has_page);
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++)
        print_disks("intact", world->truth.intact[segment]);
    print_disks("away", world->truth.away);
    print_disks("late", world->truth.late);
    print_disks("failing", world->truth.failing);
    print_disks("worn", world->truth.worn);
    print_disks("cancelled", world->truth.cancelled);
    putchar('\n');
}

/* ---- What the pool can know ---- */

uint64_t world_readable(const struct world *world)
{
    return (uint64_t)(world->root.is.members & ~world->truth.away & ~world->truth.late);
}

uint64_t world_working(const struct world *world)
{
    return world_readable(world) & ~(uint64_t)world->truth.failing;
}

uint64_t world_not_known_bad(const struct world *world)
{
    return world->belief.writing | world->truth.late;
}

struct placement world_placement(const struct world *world, unsigned segment)
{
    const struct record *record = &world->belief.segments[segment];
    enum segment_health health = record->damaged ? SEGMENT_NEEDS_REPAIR : SEGMENT_SOUND;
    return (struct placement){
        .disks = record->disks,
        .complete = record->complete,
        .damaged = record->damaged,
        .needed = world->stored.needed[segment],
        .health = world->stored.has_loss[segment] ? SEGMENT_HAS_LOSS : health,
    };
}

/* This follows fs/pool/protection.c. */
struct evidence world_evidence(const struct world *world)
{
    const struct belief *belief = &world->belief;
    struct evidence evidence = {
        .writing = belief->writing,
        .trusted = (uint64_t)(belief->writing & ~world->root.is.suspect),
        .not_known_bad = world_not_known_bad(world),
        .proved = belief->proved,
        .excused = belief->excused,
        .has_lost_metadata = world->stored.has_lost_metadata,
        .has_spare_files = (belief->spare_files & belief->writing) != 0,
    };
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++) {
        struct placement placement = world_placement(world, segment);
        uint64_t incomplete = placement.disks & ~placement.complete;
        uint64_t unsound = incomplete | placement.damaged;
        bool has_loss = placement.health == SEGMENT_HAS_LOSS;
        evidence.holding |= placement.disks;
        evidence.lacking |= has_loss ? incomplete : unsound;
        if (unsound & evidence.writing)
            evidence.unsound_segments++;
        if (has_loss)
            evidence.has_lost_data = true;
    }
    return evidence;
}

/* ---- Opening, committing and closing ---- */

static bool has_quorum(const struct world *world, struct ballot ballot, enum quorum quorum)
{
    struct root root;
    small_root_expand(&world->root, &root);
    return quorum_judge(&root, ballot, quorum) == QUORUM_IS_MET;
}

void world_commit(struct world *world)
{
    struct belief *belief = &world->belief;
    struct root root;
    small_root_expand(&world->root, &root);
    root_set_copies(&root, root_copies(&root));
    world->root = small_root_of(&root);
    for_each_bit (disk, world->root.is.members) {
        unsigned written = has_bit(belief->writing, disk) ? root.copies : 0;
        world->true_copies[disk] = (uint8_t)min64(world->true_copies[disk], written);
        if (written == 0)
            world->root.complete_copies[disk] = 0;
    }
    set_remove(&world->truth.rootless, belief->writing);
    set_remove(&belief->excused, belief->writing);
    struct ballot ballot = {.working = belief->writing};
    if (belief->excused && has_quorum(world, ballot, QUORUM_TO_CONTINUE))
        belief->excused = 0;
}

/* An opening that meets no disk with the last commit is a matter for history.h. */
static bool finds_last_commit(const struct world *world)
{
    for_each_bit (disk, world_readable(world))
        if (world->true_copies[disk] > 0)
            return true;
    return false;
}

bool world_take_back(struct world *world, enum majority majority)
{
    uint64_t working = world_working(world);
    if (world->belief.writing == 0) {
        struct ballot ballot = {.working = working};
        ballot.with_roots = working & ~(uint64_t)world->truth.rootless;
        if (majority == MAJORITY_WAIVED)
            ballot.excused = world->root.is.members & ~ballot.with_roots;
        if (!finds_last_commit(world) || !has_quorum(world, ballot, QUORUM_TO_OPEN))
            return false;
        world->belief.excused = (disk_set)ballot.excused;
    } else {
        for_each_bit (disk, working & ~(uint64_t)world->belief.writing)
            world->root.complete_copies[disk] = 0;
    }
    for_each_bit (disk, working & world->truth.forgot)
        world->root.complete_copies[disk] = 0;
    set_add(&world->root.is.suspect, working & world->truth.forgot);
    set_remove(&world->truth.forgot, working);

    world->belief.writing = (disk_set)working;
    world_commit(world);
    world->root.is.vote_changes = 0;
    return true;
}

void world_drop(struct world *world, uint64_t disks)
{
    struct belief *belief = &world->belief;
    if (belief->writing == 0)
        return;
    set_remove(&belief->writing, disks);
    set_remove(&belief->proved, disks);
    struct ballot ballot = {.working = belief->writing, .excused = belief->excused};
    if (belief->writing == 0 || !has_quorum(world, ballot, QUORUM_TO_CONTINUE))
        world_kill(world);
}

void world_end_run(struct world *world)
{
    world->run = (struct run){.runner = RUN_BY_NOBODY};
    world->belief.goal = 0;
    world->belief.absent_heirs = 0;
    world->belief.step_members = 0;
    world->belief.proved = 0; /* the next run would begin by forgetting it */
}

void world_kill(struct world *world)
{
    world_end_run(world);
    world->belief.writing = 0;
    world->belief.excused = 0;
}

/* ---- Segments ---- */

void world_write_segment(struct world *world, unsigned segment)
{
    struct root root;
    small_root_expand(&world->root, &root);
    uint64_t takers = intent_data_takers(&root);
    uint64_t written = takers & world->belief.writing;
    /* With too few disks for the parity, the absent ones are given columns that stay incomplete. */
    uint64_t disks = written;
    for_each_bit (disk, takers & ~written)
        if (count_bits(disks) <= root.shape.parity)
            disks |= bit(disk);

    world->belief.segments[segment] =
        (struct record){.disks = (disk_set)disks, .complete = (disk_set)written};
    world->truth.intact[segment] = (disk_set)written;
    world->stored.needed[segment] = (uint8_t)(count_bits(disks) - root.shape.parity);
    world->stored.has_loss[segment] = false;
}

void world_delete_segment(struct world *world, unsigned segment)
{
    world->belief.segments[segment] = (struct record){0};
    world->truth.intact[segment] = 0;
    world->stored.needed[segment] = 0;
    world->stored.has_loss[segment] = false;
}
