/* next_step.c: protection is restored first, then data moves, and only then is anything given up.
 */
#include "fs/upkeep/next_step.h"

#include "fs/base/bits.h"

struct situation {
    const struct root *root;
    const struct goal *goal;
    const struct evidence *evidence;
};

/* ---- What there is to do ---- */

/* Returns the goal's replaced members whose columns have somewhere to go. */
static uint64_t members_to_replace(const struct situation *now)
{
    uint64_t heirs = now->evidence->writing | now->goal->consent.absent_heirs;
    uint64_t set = 0;
    for_each_bit (slot, intent_members(now->root, ROLE_REPLACED) & now->goal->members)
        if (has_bit(heirs, intent_heir(now->root, slot)))
            set |= bit(slot);
    return set;
}

static uint64_t members_to_drain(const struct situation *now)
{
    return intent_members(now->root, ROLE_DRAINING) & now->goal->members;
}

/* An heir is not among them, as it gets its vote from the member that it replaces. */
static uint64_t members_to_admit(const struct situation *now)
{
    uint64_t alone = intent_members(now->root, ROLE_JOINING) & ~intent_shared_seats(now->root);
    return alone & now->goal->members & now->evidence->writing;
}

static bool has_job(const struct situation *now, enum wanted_job job)
{
    return (now->goal->jobs & job) != 0;
}

/* Only a compaction leaves the metadata alone. */
static bool tends_metadata(const struct situation *now)
{
    return now->goal->heals || now->goal->members != 0 || has_job(now, WANTED_RESHAPE);
}

static bool has_spare_copies(const struct situation *now)
{
    return root_copies(now->root) > root_copies_needed(now->root) || now->evidence->has_spare_files;
}

static bool proof_would_free_copies(const struct situation *now)
{
    struct evidence hoped_for = *now->evidence;
    hoped_for.proved = hoped_for.writing;
    return has_spare_copies(now) && gate_allows_fewer_copies(now->root, &hoped_for);
}

static bool metadata_is_unsound(const struct situation *now)
{
    for_each_bit (slot, now->evidence->writing) {
        const struct root_member *member = &now->root->members[slot];
        if (member->complete_copies < root_copies(now->root) || member->damaged)
            return true;
    }
    return now->evidence->has_lost_metadata;
}

static bool must_mend_metadata(const struct situation *now)
{
    if (!tends_metadata(now))
        return false;
    if (has_job(now, WANTED_REPAIR) || has_job(now, WANTED_RESHAPE) || metadata_is_unsound(now))
        return true;
    /* The gate will ask for proof before any of these. */
    uint64_t to_release = members_to_replace(now) | members_to_drain(now) | members_to_admit(now);
    return to_release != 0 || proof_would_free_copies(now);
}

static bool must_mend_data(const struct situation *now)
{
    const struct evidence *evidence = now->evidence;
    if (has_job(now, WANTED_REPAIR))
        return false; /* the scrub does it */
    if ((members_to_replace(now) | now->goal->consent.absent_heirs) & evidence->holding)
        return true;
    /* What was lost may be on a disk that has come back, or on one that is about to be retired. */
    return now->goal->heals && (evidence->unsound_segments > 0 || evidence->has_lost_data);
}

/* A disk that is out may only be late to mount, and narrow segments would waste room for good. */
static bool may_rewrite(const struct situation *now)
{
    uint64_t out = intent_data_takers(now->root) & ~now->evidence->writing;
    return out == 0 || now->goal->consent.to_narrowing;
}

/* Returns one of `candidates` that the gate lets through, as a set, or else the empty set. */
static uint64_t one_to_release(const struct situation *now, enum release release,
                               uint64_t candidates)
{
    for_each_bit (slot, candidates) {
        enum gate_verdict verdict =
            gate_judge_release(now->root, now->evidence, now->goal->consent, release, slot);
        if (verdict == GATE_ALLOWS)
            return bit(slot);
    }
    return 0;
}

/* ---- Choosing ---- */

/* Tells whether a kind of step has work to do, and gives the members that it concerns. */
static bool is_needed(const struct situation *now, enum step_kind kind, uint64_t *members)
{
    const struct evidence *evidence = now->evidence;
    switch (kind) {
    case STEP_MEND_METADATA:
        return must_mend_metadata(now);
    case STEP_DOUBT_SHARDS:
        *members = root_suspects(now->root) & evidence->writing;
        return now->goal->heals && *members != 0;
    case STEP_MEND_DATA:
        *members = members_to_replace(now);
        return must_mend_data(now);
    case STEP_SCRUB:
        *members = members_to_replace(now);
        return has_job(now, WANTED_REPAIR);
    case STEP_DRAIN:
        *members = members_to_drain(now) & evidence->holding;
        return *members != 0 && may_rewrite(now);
    case STEP_RESHAPE:
        return has_job(now, WANTED_RESHAPE) && may_rewrite(now);
    case STEP_COMPACT:
        return has_job(now, WANTED_COMPACT) && may_rewrite(now);
    case STEP_RETIRE:
        *members =
            one_to_release(now, RELEASE_RETIRE, members_to_replace(now) | members_to_drain(now));
        return *members != 0;
    case STEP_ADMIT:
        *members = one_to_release(now, RELEASE_ADMIT, members_to_admit(now));
        return *members != 0;
    case STEP_KEEP_FEWER_COPIES:
        return has_spare_copies(now) && gate_allows_fewer_copies(now->root, evidence);
    case STEP_SWEEP:
        *members = evidence->writing;
        if (!has_job(now, WANTED_REPAIR))
            *members &= evidence->may_have_strays;
        return now->goal->heals && *members != 0;
    case STEP_NONE:
        break;
    }
    return false;
}

struct step next_step(const struct root *root, const struct goal *goal,
                      const struct evidence *evidence, unsigned taken)
{
    const struct situation now = {.root = root, .goal = goal, .evidence = evidence};
    for (enum step_kind kind = 0; kind < STEP_NONE; kind++) {
        bool may_repeat = kind == STEP_RETIRE || kind == STEP_ADMIT;
        uint64_t members = 0;
        if ((may_repeat || !has_bit(taken, kind)) && is_needed(&now, kind, &members))
            return (struct step){.kind = kind, .members = members};
    }
    return (struct step){.kind = STEP_NONE};
}
