/* release.c: commits what the gate has allowed, and only then deletes anything. */
#include "fs/upkeep/release.h"

#include "fs/members/roster.h"
#include "fs/pool/commit.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"
#include "fs/upkeep/newcomer.h"

/* ---- Members ---- */

/* The disk of a member that has retired. */
struct departure {
    struct disk *disk; /* NULL if it was missing */
    bool was_drained, may_be_erased;
};

static int retire(struct pool *pool, unsigned slot, struct departure *departure)
{
    struct members *members = pool->members;
    const struct member *member = &members->slots[slot];
    (void)pool_fail(pool, meta_save_retired(pool->meta, &members->root.members[slot], member));
    bool may_hold_other_commits = members->root.members[slot].bypassed;
    departure->was_drained = intent_role(&members->root, slot) == ROLE_DRAINING;
    departure->disk = roster_retire(members, slot);
    (void)pool_fail(pool, meta_save_location(pool->meta, slot, member));

    uint64_t writing_before = members->writing;
    TRY(pool_commit_locked(pool));
    struct evidence evidence;
    TRY(pool_evidence_locked(pool, &evidence));
    /* If a disk failed in that very commit, the gate had counted on it. */
    departure->may_be_erased = !may_hold_other_commits && evidence.writing == writing_before &&
                               gate_allows_erasing(&members->root, &evidence);
    return 0;
}

static int admit(struct pool *pool, unsigned slot)
{
    intent_release(&pool->members->root, RELEASE_ADMIT, slot);
    store_close_streams(pool->store); /* so that new data goes to it too */
    return pool_commit_locked(pool);
}

/* The proposal's commit may cost a disk, so the gate is asked after it. Needs the commit lock. */
static int propose_and_ask(struct pool *pool, struct consent consent, enum release release,
                           unsigned slot, enum gate_verdict *verdict)
{
    struct root *root = &pool->members->root;
    struct evidence evidence;
    /* A proposal without a quorum would stop the pool. */
    TRY(pool_evidence_locked(pool, &evidence));
    *verdict = gate_judge_release(root, &evidence, consent, release, slot);
    if (*verdict != GATE_ALLOWS)
        return 0;

    intent_propose(root, intent_vote_changes(root, release, slot));
    TRY(pool_commit_locked(pool));
    int result = pool_evidence_locked(pool, &evidence);
    if (result == 0)
        *verdict = gate_judge_release(root, &evidence, consent, release, slot);
    if (result || *verdict != GATE_ALLOWS) {
        intent_propose(root, 0);
        meta_touch(pool->meta);
    }
    return result;
}

static void empty_disk(struct pool *pool, const struct departure *departure)
{
    const char *path = disk_info(departure->disk)->path;
    if (!departure->may_be_erased) {
        host_report(pool->host, EVENT_WARNING, path,
                    "%s has left the pool, but is not emptied, as it may hold metadata that the "
                    "others lack%s",
                    path, host_advice(pool->host, TROUBLE_FORMER_DISK_NEEDED));
        return;
    }
    int result = store_sweep(pool->store, NO_SLOT, departure->disk);
    mutex_unlock(&pool->locks.pool);
    if (result == 0)
        result = disk_erase(departure->disk);
    mutex_lock(&pool->locks.pool);
    if (result)
        host_report(pool->host, EVENT_WARNING, path,
                    "%s has left the pool, but could not be emptied", path);
}

int release_member(struct pool *pool, struct consent consent, enum release release, unsigned slot,
                   enum gate_verdict *verdict)
{
    struct departure departure = {0};
    ticket_lock_acquire(&pool->locks.commit);
    int result = propose_and_ask(pool, consent, release, slot, verdict);
    if (result == 0 && *verdict == GATE_ALLOWS)
        result = release == RELEASE_RETIRE ? retire(pool, slot, &departure) : admit(pool, slot);
    ticket_lock_release(&pool->locks.commit);

    store_drop_read_ahead(pool->store);
    pool_remember_status(pool);
    if (result == 0 && departure.disk && departure.was_drained)
        empty_disk(pool, &departure);
    newcomer_release_disk(pool, departure.disk);
    return result;
}

/* ---- Copies of the metadata ---- */

static int ask_about_copies(struct pool *pool, bool *is_allowed)
{
    struct evidence evidence;
    TRY(pool_evidence_locked(pool, &evidence));
    *is_allowed = gate_allows_fewer_copies(&pool->members->root, &evidence);
    return 0;
}

/* The commit may cost a disk, so the gate is asked again before the files go. */
static int keep_fewer_copies(struct pool *pool)
{
    struct root *root = &pool->members->root;
    bool is_allowed;
    TRY(ask_about_copies(pool, &is_allowed));
    if (!is_allowed)
        return 0;
    root_set_copies(root, root_copies_needed(root));
    TRY(pool_commit_locked(pool));
    TRY(ask_about_copies(pool, &is_allowed));
    if (is_allowed)
        members_remove_spare_copies(pool->members);
    return 0;
}

int release_spare_copies(struct pool *pool)
{
    ticket_lock_acquire(&pool->locks.commit);
    int result = keep_fewer_copies(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}
