/* gate.c: weighs the margin before against the margin after, for each thing that is given up. */
#include "fs/members/gate.h"

#include "fs/base/assertion.h"
#include "fs/base/bits.h"
#include "fs/members/quorum.h"

static bool margin_holds(int before, int after, int target)
{
    return after >= before || after >= target;
}

/* ---- File data ---- */

bool gate_allows_move(const struct data_move *move)
{
    /* Every old column counts. An incomplete or damaged one may be whole where this data lies, and
     * a disk that is absent or failing may come back with all of its own. */
    uint64_t disks = move->from.disks;
    struct placement from = {.disks = disks, .complete = disks, .needed = move->from.needed};
    int before = margin_of_placement(&from, disks);
    int after = margin_of_placement(&move->to, move->proved);
    return margin_holds(before, after, move->target);
}

/* ---- Members and metadata ---- */

static bool metadata_survives_without(const struct root *root, const struct evidence *evidence,
                                      unsigned slot, int target)
{
    /* Its damage may lie in other pages than the others' damage, so it counts in full. */
    struct root now = *root;
    now.members[slot].damaged = false;
    int before = margin_of_metadata(&now, evidence->not_known_bad);

    /* Even a stale disk may hold the last copy of some page. */
    uint64_t staying = evidence->proved & ~bit(slot);
    if (staying == 0)
        return false;
    return margin_holds(before, margin_of_metadata(root, staying), target);
}

static bool heir_is_ready(const struct evidence *evidence, unsigned heir)
{
    return has_bit(evidence->trusted & evidence->proved & ~evidence->lacking, heir);
}

static bool loss_holds_member(const struct root *root, const struct evidence *evidence,
                              struct consent consent, unsigned slot)
{
    if (has_bit(consent.to_loss, slot))
        return false;
    /* A draining disk has no shards left. If it is proved, it has been asked for every page. */
    if (intent_role(root, slot) == ROLE_DRAINING)
        return evidence->has_lost_metadata && !has_bit(evidence->proved, slot);
    return evidence->has_lost_data || evidence->has_lost_metadata;
}

static enum gate_verdict judge_retiring(const struct root *root, const struct evidence *evidence,
                                        struct consent consent, unsigned slot)
{
    /* A vote passes to the heir only once all the seat's columns have. */
    uint64_t leaving = bit(slot);
    if (has_bit(root_voters(root), slot))
        leaving = intent_seat(root, slot) & root_leaving(root);
    if (evidence->holding & leaving)
        return GATE_DATA_REMAINS;

    int target = (int)root->shape.parity;
    unsigned heir = intent_heir(root, slot);
    if (has_bit(consent.absent_heirs, heir))
        target--;
    else if (heir != slot && !heir_is_ready(evidence, heir))
        return GATE_HEIR_NOT_READY;
    if (loss_holds_member(root, evidence, consent, slot))
        return GATE_DATA_IS_LOST;

    if (!metadata_survives_without(root, evidence, slot, target))
        return GATE_LOWERS_MARGIN;
    return GATE_ALLOWS;
}

static bool keeps_quorum(const struct root *root, const struct evidence *evidence,
                         uint64_t vote_changes)
{
    struct root proposal = *root;
    intent_propose(&proposal, vote_changes);
    struct ballot ballot = {.working = evidence->writing, .excused = evidence->excused};
    return quorum_judge(&proposal, ballot, QUORUM_TO_CONTINUE) == QUORUM_IS_MET;
}

enum gate_verdict gate_judge_release(const struct root *root, const struct evidence *evidence,
                                     struct consent consent, enum release release, unsigned slot)
{
    if (release == RELEASE_RETIRE) {
        ASSERT(root->members[slot].leaving);
        enum gate_verdict verdict = judge_retiring(root, evidence, consent, slot);
        if (verdict != GATE_ALLOWS)
            return verdict;
    } else if (!has_bit(evidence->proved, slot)) {
        return GATE_HEIR_NOT_READY;
    }
    if (!keeps_quorum(root, evidence, intent_vote_changes(root, release, slot)))
        return GATE_COSTS_QUORUM;
    return GATE_ALLOWS;
}

/* Nobody knows what the spare files are worth, so only the target will do. */
bool gate_allows_fewer_copies(const struct root *root, const struct evidence *evidence)
{
    if (evidence->has_lost_metadata)
        return false;
    struct root after = *root;
    root_set_copies(&after, root_copies_needed(root));
    return margin_of_metadata(&after, evidence->proved) >= (int)root->shape.parity;
}

bool gate_allows_erasing(const struct root *root, const struct evidence *evidence)
{
    if (evidence->has_lost_metadata)
        return false;
    /* A page that is bad on every member may have been read from this very disk. */
    return margin_of_metadata(root, evidence->not_known_bad) > -MAX_COPIES;
}
