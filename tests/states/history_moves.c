/* history_moves.c: lists all that can happen next in a history. Roots are sent by the rules of
 * fs/members/publish.c, and voters change as in fs/upkeep/release.c. */
#include "fs/base/assertion.h"
#include "fs/members/gate.h"
#include "fs/members/quorum.h"
#include "tests/states/enumerations.h"
#include "tests/states/history.h"
#include "tests/states/search.h"

enum {
    USUAL_LUCK = 128,
    MOST_COMMITS = 32,
    MOST_GENERATIONS = 64
};

static uint64_t excused_by(const struct program *program)
{
    return program->is_degraded ? UINT64_MAX : 0;
}

static bool has_quorum(const struct program *program, enum quorum quorum)
{
    struct root root;
    small_root_expand(&program->root.small, &root);
    /* It is asked only after a root has been sent, so each of these disks has one. */
    struct ballot ballot = {.working = program->writing,
                            .with_roots = program->writing,
                            .excused = excused_by(program)};
    return program->writing != 0 && quorum_judge(&root, ballot, quorum) == QUORUM_IS_MET;
}

static void follow_kill(struct history history, const char *move, uint64_t disks)
{
    history.program = (struct program){.phase = PHASE_CLOSED};
    search_reach(&history, move, disks);
}

/* ---- Sending a root ---- */

static bool is_claiming(const struct program *program)
{
    return program->phase == PHASE_CLAIM_TO_OPEN || program->phase == PHASE_CLAIM_TO_CONTINUE;
}

static void make_next_root(struct program *program)
{
    struct stored_root *root = &program->root;
    if (is_claiming(program)) {
        root->claim++;
        return;
    }
    root->version.generation++;
    ASSERT(root->version.generation < MOST_GENERATIONS);
    for_each_bit (disk, program->writing)
        root->last[disk] = root->version;
}

static void deliver(struct history *history, uint64_t reached)
{
    for_each_bit (disk, reached)
        history->disks[disk] = history->program.root;
}

static void acknowledge(struct history *history)
{
    struct program *program = &history->program;
    ASSERT(history->commit_count < MOST_COMMITS);
    program->root.commits |= (uint32_t)bit(history->commit_count);
    history->commit_count++;
    deliver(history, program->writing);

    if (program->phase == PHASE_FIRST_ROOT)
        program->root.small.is.vote_changes = 0;
    program->phase = PHASE_IDLE;
}

/* If another opening took the same number, either of the two may draw the higher random half. */
static void follow_new_epoch(struct history history, const char *move, uint64_t disks)
{
    struct stamp *version = &history.program.root.version;
    version->number = history.program.root.claim;
    history.program.phase = PHASE_FIRST_ROOT;
    uint8_t lowest = USUAL_LUCK, highest = USUAL_LUCK;
    for_each_bit (disk, history.used) {
        for_each_bit (member, history.used) {
            struct stamp other = history.disks[disk].last[member];
            if (other.number == version->number && other.luck <= lowest)
                lowest = (uint8_t)(other.luck - 1);
            if (other.number == version->number && other.luck >= highest)
                highest = (uint8_t)(other.luck + 1);
        }
    }
    version->luck = lowest;
    search_reach(&history, move, disks);
    version->luck = highest;
    if (highest != lowest)
        search_reach(&history, move, disks);
}

/* The root has been sent, and the disks `failed` have reported an error. */
static void follow_answers(struct history history, uint64_t failed, const char *move)
{
    struct program *program = &history.program;
    set_remove(&program->writing, failed);
    enum quorum quorum =
        program->phase == PHASE_CLAIM_TO_OPEN ? QUORUM_TO_OPEN : QUORUM_TO_CONTINUE;
    if (!has_quorum(program, quorum))
        return; /* the pool stops, which leaves the disks as a kill does */
    if (is_claiming(program)) {
        follow_new_epoch(history, move, failed);
        return;
    }
    if (failed == 0)
        acknowledge(&history);
    search_reach(&history, move, failed);
}

/* The product sends a root first to a disk that has none. Here any order is allowed. */
static void follow_sending(struct history history)
{
    uint64_t writing = history.program.writing;
    make_next_root(&history.program);

    for (uint64_t reached = writing; reached != 0; reached = (reached - 1) & writing) {
        struct history next = history;
        deliver(&next, reached);
        follow_kill(next, "a root reaches these, and then a kill", reached);
    }
    deliver(&history, writing);
    follow_answers(history, 0, "a root reaches all");
}

/* A disk that reports an error may have taken the root all the same. */
static void follow_failures(struct history history)
{
    uint64_t writing = history.program.writing;
    make_next_root(&history.program);
    for (uint64_t failed = writing; failed != 0; failed = (failed - 1) & writing) {
        struct program left = history.program;
        set_remove(&left.writing, failed);
        if (!has_quorum(&left, QUORUM_TO_CONTINUE))
            continue;
        for (uint64_t missed = failed;; missed = (missed - 1) & failed) {
            struct history next = history;
            deliver(&next, writing & ~missed);
            follow_answers(next, failed, "a root fails on these");
            if (missed == 0)
                break;
        }
    }
}

/* ---- Changing the voters ---- */

static bool gate_allows(const struct program *program, const struct root *root,
                        enum release release, unsigned disk)
{
    struct evidence evidence = {
        .writing = program->writing,
        .trusted = program->writing,
        .proved = program->writing,
        .excused = excused_by(program),
    };
    /* A user may call a replacement off in favour of an absent disk, unless another has the vote.
     */
    unsigned heir = intent_heir(root, disk);
    struct consent consent = {0};
    if (heir != disk && (intent_seat(root, disk) & root_voters(root) & ~bit(heir)) == 0)
        consent.absent_heirs = bit(heir) & ~evidence.writing;
    return gate_judge_release(root, &evidence, consent, release, disk) == GATE_ALLOWS;
}

static void follow_release(struct history history, enum release release, unsigned disk)
{
    struct program *program = &history.program;
    struct root root;
    small_root_expand(&program->root.small, &root);
    if (!gate_allows(program, &root, release, disk))
        return;
    uint64_t changes = intent_vote_changes(&root, release, disk);
    const char *move;
    if (program->root.small.is.vote_changes == changes) {
        move = "release";
        intent_release(&root, release, disk);
    } else if (program->root.small.is.vote_changes == 0) {
        move = "propose a release";
        intent_propose(&root, changes);
    } else {
        return;
    }
    program->root.small = small_root_of(&root);
    if (!has_bit(program->root.small.is.members, disk)) {
        set_add(&program->root.retired, bit(disk));
        set_remove(&program->writing, bit(disk));
    }
    program->phase = PHASE_COMMIT;
    search_reach(&history, move, bit(disk));
}

static void follow_releases(const struct history *now)
{
    const struct small_root *small = &now->program.root.small;
    uint64_t admissible = small->is.joining & ~small_root_shared_seats(small);
    for_each_bit (disk, admissible & ~(uint64_t)small->is.leaving)
        follow_release(*now, RELEASE_ADMIT, disk);
    for_each_bit (disk, small->is.leaving)
        follow_release(*now, RELEASE_RETIRE, disk);

    /* This withdraws a proposal if there is one, and is otherwise a commit of a user's data. */
    struct history next = *now;
    next.program.root.small.is.vote_changes = 0;
    next.program.phase = PHASE_COMMIT;
    search_reach(&next, "begin a commit that proposes nothing", 0);
}

/* ---- Events ---- */

/* `replaced` is the set of the one member that is replaced, or is empty. */
static void follow_join(struct history history, uint64_t replaced)
{
    unsigned disk = lowest_bit(~(uint64_t)history.used);
    if (disk == HISTORY_DISKS)
        return;
    small_root_join(&history.program.root.small, disk, replaced ? lowest_bit(replaced) : NO_SLOT);
    set_add(&history.used, bit(disk));
    set_add(&history.program.writing, bit(disk));
    history.program.phase = PHASE_COMMIT;
    search_reach(&history, replaced ? "replace by a blank disk" : "add a blank disk", replaced);
}

static void follow_change(struct history history, int (*change)(struct root *, unsigned),
                          unsigned disk, const char *move)
{
    history.program.phase = PHASE_COMMIT;
    if (small_root_change(&history.program.root.small, change, disk) == 0)
        search_reach(&history, move, bit(disk));
}

static void follow_commands(const struct history *now)
{
    follow_join(*now, 0);
    for_each_bit (disk, now->program.root.small.is.members) {
        follow_join(*now, bit(disk));
        follow_change(*now, intent_add, disk, "add");
        follow_change(*now, intent_remove, disk, "remove");
        struct history next = *now;
        if (!has_bit(now->program.writing, disk) && history_take_back(&next, disk))
            search_reach(&next, "take back", bit(disk));
    }
}

static void follow_openings(const struct history *now)
{
    for (uint64_t listed = now->used; listed != 0; listed = (listed - 1) & now->used) {
        struct history next = *now;
        if (history_open(&next, listed, WAIVER_NONE)) {
            search_reach(&next, "open", listed);
            continue;
        }
        next = *now;
        if (history_open(&next, listed, WAIVER_DEGRADED))
            search_reach(&next, "open degraded", listed);
    }
}

static void follow_wiping(struct history history, unsigned disk)
{
    history.disks[disk] = (struct stored_root){0};
    set_add(&history.wiped, bit(disk));
    search_reach(&history, "a disk loses its roots", bit(disk));
}

/* ---- The search ---- */

static void follow_steps(const void *state)
{
    const struct history *now = state;
    if (now->program.phase == PHASE_CLOSED)
        return;
    follow_kill(*now, "kill", 0);
    if (now->program.phase == PHASE_IDLE)
        follow_releases(now);
    else
        follow_sending(*now);
}

static void follow_events(const void *state)
{
    const struct history *now = state;
    if (now->program.phase == PHASE_CLOSED) {
        follow_openings(now);
        for_each_bit (disk, now->wiped ? 0 : now->used)
            follow_wiping(*now, disk);
    } else if (now->program.phase != PHASE_IDLE) {
        follow_failures(*now);
    } else if (now->program.root.small.is.vote_changes == 0) {
        follow_commands(now); /* the commit lock keeps them out of a change of voters */
    }
}

static void check(const void *state)
{
    const struct history *history = state;
    if (history->program.phase == PHASE_CLOSED)
        history_check_openings(history);
    else
        small_root_check(&history->program.root.small);
}

size_t enumerate_histories(unsigned disks, unsigned parity, unsigned most_events)
{
    static const struct model model = {
        .state_bytes = sizeof(struct history),
        .key = history_key,
        .follow_steps = follow_steps,
        .follow_events = follow_events,
        .check = check,
        .print = history_print,
    };
    struct history start = {.used = (disk_set)(bit(disks) - 1)};
    start.program = (struct program){
        .root = {.small = small_root_new(disks, parity), .version = {1, USUAL_LUCK, 0}, .claim = 1},
        .writing = start.used,
        .phase = PHASE_COMMIT,
    };
    make_next_root(&start.program);
    acknowledge(&start);
    return search_run(&model, &start, most_events);
}
