/* mend.c: decides which segments are verified, and in which order. */
#include "fs/upkeep/mend.h"

#include <errno.h>

#include "fs/members/roster.h"
#include "fs/pool/commit.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"

enum {
    SEGMENTS_BETWEEN_YIELDS = 1024,
    /* Segments that need work are ranked by their margin, from 0 up. The others come last. */
    RANK_OF_SOUND = MAX_PARITY
};

/* ---- Walking the segments ---- */

/* It is given a pin on the segment, which it must release. It may wait. */
typedef int segment_visitor(void *context, struct segment *segment);

/* Visits the segments with ids below `end`, and counts the records that make no sense. */
static int walk_segments(struct upkeep *upkeep, uint64_t end, segment_visitor *visit, void *context,
                         uint64_t *bad_records)
{
    struct pool *pool = upkeep->pool;
    uint64_t cursor = 0;
    for (unsigned seen = 1;; seen++) {
        struct segment *segment;
        uint64_t cursor_before = cursor;
        int result = segment_next(pool->store, &cursor, &segment);
        if (result == -EIO && !meta_failure(pool->meta)) {
            *bad_records += 1;
            if (cursor == cursor_before)
                return 0; /* the table itself cannot be read */
            continue;
        }
        if (result)
            return result == -ENOENT ? 0 : result;
        if (segment->record.id >= end) {
            segment_put(segment);
            return 0;
        }
        TRY(visit(context, segment));
        if (seen % SEGMENTS_BETWEEN_YIELDS == 0)
            TRY(job_yield(upkeep));
    }
}

/* Only a segment that takes no more writes can be declared complete. Gives the id that the segments
 * made from now on start at. */
static int settle_segments(struct pool *pool, uint64_t *end)
{
    *end = pool->counters[NEXT_SEGMENT];
    store_close_streams(pool->store);
    return pool_commit(pool);
}

/* ---- Suspect members ---- */

struct doubt {
    struct store *store;
    uint64_t suspects;
};

static int doubt_segment(void *context, struct segment *segment)
{
    const struct doubt *doubt = context;
    for_each_bit (slot, doubt->suspects)
        segment_doubt_member(doubt->store, segment, slot);
    segment_put(segment);
    return 0;
}

int mend_doubt_shards(struct upkeep *upkeep, uint64_t suspects)
{
    struct pool *pool = upkeep->pool;
    struct doubt doubt = {.store = pool->store, .suspects = suspects};
    uint64_t end;
    uint64_t bad_records = 0;
    TRY(settle_segments(pool, &end));
    TRY(walk_segments(upkeep, end, doubt_segment, &doubt, &bad_records));
    if (bad_records > 0) {
        /* Such a record may have hidden a segment, so the suspicion stays. */
        return 0;
    }
    /* The same root ends the suspicion and names the records that take its place. */
    ticket_lock_acquire(&pool->locks.commit);
    roster_set_suspect(pool->members, suspects, false);
    int result = pool_commit_locked(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

/* ---- Verifying ---- */

struct pass {
    struct upkeep *upkeep;
    const struct repair *repair; /* NULL for a check */
    struct findings *findings;
    bool reads_sound;       /* it is a scrub */
    uint64_t resumed_pass;  /* sound segments verified in or after it are passed over, unless 0 */
    int64_t verified_since; /* so are those verified after this */

    unsigned rank;    /* the highest that is being visited */
    uint64_t staying; /* the trusted members that are not leaving */
};

static unsigned rank_of(const struct pass *pass, const struct placement *placement)
{
    bool lacks_nothing = (placement->complete & pass->staying) == placement->disks;
    if (lacks_nothing && placement->health == SEGMENT_SOUND)
        return RANK_OF_SOUND;
    int margin = margin_of_placement(placement, pass->staying);
    return margin <= 0 ? 0 : (unsigned)min64((uint64_t)margin, RANK_OF_SOUND - 1);
}

static bool has_work(const struct pass *pass, const struct placement *placement)
{
    /* A disk that gives way to an absent heir may still be the only source of that heir's columns.
     */
    if (placement->disks & (pass->repair->replaced | pass->repair->absent_heirs))
        return true;
    uint64_t unsound = (placement->disks & ~placement->complete) | placement->damaged;
    return placement->health == SEGMENT_HAS_LOSS ||
           (unsound & pass->upkeep->pool->members->writing) != 0;
}

static bool was_verified_lately(const struct pass *pass, const struct segment_record *record)
{
    if (record->verified_at == 0) /* never, or with a disk away */
        return false;
    if (pass->resumed_pass != 0 && record->verified_pass >= pass->resumed_pass)
        return true;
    return record->verified_at > pass->verified_since;
}

static uint64_t bytes_on_disks(const struct segment *segment)
{
    return (uint64_t)segment->rows * segment->record.shape.width * SECTOR_BYTES;
}

static bool is_due(const struct pass *pass, const struct segment *segment,
                   const struct placement *placement)
{
    if (!pass->repair)
        return true;
    bool was_visited = segment->record.verified_pass == pass->upkeep->pool->counters[SCRUB_PASS];
    if (was_visited || rank_of(pass, placement) > pass->rank)
        return false;
    return pass->reads_sound || has_work(pass, placement);
}

static int verify_if_due(void *context, struct segment *segment)
{
    const struct pass *pass = context;
    struct placement placement = segment_placement(segment);
    if (is_due(pass, segment, &placement)) {
        bool is_sound = rank_of(pass, &placement) == RANK_OF_SOUND;
        if (!is_sound || !was_verified_lately(pass, &segment->record))
            return verify_segment(pass->upkeep, segment, pass->repair, pass->findings);
        job_advance(pass->upkeep, bytes_on_disks(segment));
    }
    segment_put(segment);
    return 0;
}

/* Walks the segments once for each rank from `first_rank` on. */
static int verify_by_rank(struct pass *pass, unsigned first_rank, uint64_t end)
{
    const struct members *members = pass->upkeep->pool->members;
    uint64_t bad_records = 0;
    for (pass->rank = first_rank; pass->rank <= RANK_OF_SOUND; pass->rank++) {
        pass->staying = members_trusted(members) & ~root_leaving(&members->root);
        bad_records = 0;
        TRY(walk_segments(pass->upkeep, end, verify_if_due, pass, &bad_records));
    }
    pass->findings->faults += bad_records;
    if (pass->findings->inconclusive)
        return -ETIMEDOUT;
    return pass->repair && !pool_is_writable(pass->upkeep->pool) ? -EIO : 0;
}

/* Each segment notes the pass that last repaired it, so that none is visited twice. */
static void begin_repair_pass(struct pool *pool)
{
    pool->counters[SCRUB_PASS]++;
    meta_touch(pool->meta);
}

static int expect_if_it_has_work(void *context, struct segment *segment)
{
    const struct pass *pass = context;
    struct placement placement = segment_placement(segment);
    if (has_work(pass, &placement))
        job_expect(pass->upkeep, bytes_on_disks(segment));
    segment_put(segment);
    return 0;
}

int mend_known_damage(struct upkeep *upkeep, const struct repair *repair, struct findings *findings)
{
    struct pass pass = {
        .upkeep = upkeep, .repair = repair, .findings = findings, .verified_since = INT64_MAX};
    uint64_t end;
    uint64_t unused = 0;
    begin_repair_pass(upkeep->pool);
    TRY(settle_segments(upkeep->pool, &end));
    TRY(walk_segments(upkeep, end, expect_if_it_has_work, &pass, &unused));
    return verify_by_rank(&pass, 0, end);
}

/* ---- Scrubs ---- */

uint64_t mend_scrub_bytes(struct pool *pool)
{
    uint64_t bytes = 0;
    for_each_bit (slot, root_members(&pool->members->root))
        bytes += meta_disk_counters(pool->meta, slot)[USED_BYTES];
    return bytes;
}

static int repair_all_segments(struct pass *pass)
{
    struct pool *pool = pass->upkeep->pool;
    begin_repair_pass(pool);
    pass->resumed_pass = pool->counters[REPAIR_STARTED];
    if (pass->resumed_pass == 0)
        pool->counters[REPAIR_STARTED] = pool->counters[SCRUB_PASS];
    else
        host_report(pool->host, EVENT_WARNING, NULL,
                    "this finishes an interrupted repair, and passes over what that one verified; "
                    "run it once more to read everything");
    uint64_t end;
    TRY(settle_segments(pool, &end));
    return verify_by_rank(pass, 0, end);
}

static int check_all_segments(struct pass *pass)
{
    struct pool *pool = pass->upkeep->pool;
    uint64_t end = pool->counters[NEXT_SEGMENT];
    if (pool_is_writable(pool))
        TRY(pool_commit(pool));
    return verify_by_rank(pass, RANK_OF_SOUND, end);
}

int mend_scrub(struct upkeep *upkeep, const struct repair *repair, uint64_t older_than_s,
               struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    struct pass pass = {
        .upkeep = upkeep,
        .repair = repair,
        .findings = findings,
        .reads_sound = true,
        .verified_since = INT64_MAX,
    };
    if (older_than_s != 0)
        pass.verified_since =
            (int64_t)saturating_sub((uint64_t)host_seconds(pool->host), older_than_s);
    TRY(repair ? repair_all_segments(&pass) : check_all_segments(&pass));
    TRY(verify_records(upkeep, findings));
    if (!pool_is_writable(pool))
        return 0;

    bool saw_every_disk = (members_missing(pool->members) | findings->counts.late_disks) == 0;
    if (saw_every_disk && older_than_s == 0 && pass.resumed_pass == 0)
        pool_forget_unrecorded_damage(pool);
    pool->counters[LAST_SCRUB] = (uint64_t)host_seconds(pool->host);
    pool->counters[METADATA_FAULTS] = findings->faults;
    if (repair)
        pool->counters[REPAIR_STARTED] = 0;
    meta_touch(pool->meta);
    return 0;
}
