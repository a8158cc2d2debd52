/* scrub.c: check and repair: the order of the work, what is passed over, and the verdict. */
#include "fs/upkeep/scrub.h"

#include <errno.h>

#include "fs/pool/commit.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/upkeep/membership.h"

struct selection {
    bool repair;
    uint64_t disks;         /* only segments with a shard on one of these, or with damage */
    uint64_t resumed_pass;  /* sound segments verified in or after it are passed over, unless 0 */
    int64_t verified_since; /* so are those verified after this */
};

/* 0 for a segment that can lose no more disks, up to MAX_PARITY for one that lacks nothing. */
static unsigned urgency_rank(const struct segment *segment, uint64_t sound_disks)
{
    const struct segment_record *record = &segment->record;
    unsigned lacking = count_bits(segment_lacking(segment, sound_disks));
    if (lacking == 0 && record->health == SEGMENT_SOUND)
        return MAX_PARITY;
    return (unsigned)min64(saturating_sub(record->shape.parity, lacking), MAX_PARITY - 1);
}

static uint64_t sound_disks(struct pool *pool)
{
    uint64_t disks = pool_working_members(pool) & ~root_suspects(&pool->members->root);
    for_each_bit (slot, disks)
        disks &= pool->members->root.members[slot].leaving ? ~bit(slot) : ~0ULL;
    return disks;
}

static bool is_fresh(const struct segment *segment, const struct selection *selection)
{
    if (!segment->record.verified_at) /* never, or with a disk away */
        return false;
    return (selection->resumed_pass && segment->record.verified_pass >= selection->resumed_pass) ||
           segment->record.verified_at > selection->verified_since;
}

static int scrub_rank(struct upkeep *upkeep, const struct selection *selection, unsigned rank,
                      uint64_t end, struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    uint64_t sound = sound_disks(pool), cursor = 0;
    int result = 0;
    for (unsigned seen = 1; result == 0; seen++) {
        struct segment *segment;
        uint64_t before = cursor;
        result = segment_next(pool->store, &cursor, &segment);
        if (result == -EIO && !meta_failure(pool->meta)) {
            findings->faults += rank == MAX_PARITY;
            result = cursor == before ? -ENOENT : 0;
            continue;
        }
        if (result)
            break;
        unsigned own_rank = urgency_rank(segment, sound);
        /* An earlier attempt may have moved a column off those disks without its data. */
        bool chosen =
            segment_disks(segment) & selection->disks || segment->record.health != SEGMENT_SOUND;
        bool due =
            cursor <= end && own_rank <= rank && chosen &&
            !(selection->repair && segment->record.verified_pass == pool->counters[SCRUB_PASS]);
        if (due && !(own_rank == MAX_PARITY && is_fresh(segment, selection))) {
            result = verify_segment(upkeep, segment, selection->repair, findings);
            continue;
        }
        if (due)
            job_advance(upkeep,
                        (uint64_t)segment->rows * segment->record.shape.width * SECTOR_BYTES);
        segment_put(segment);
        result = cursor > end ? -ENOENT : seen % 1024 ? 0 : job_yield(upkeep);
    }
    return result == -ENOENT ? 0 : result;
}

static int scrub_segments(struct upkeep *upkeep, const struct selection *selection,
                          struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    uint64_t end = pool->counters[NEXT_SEGMENT];
    /* Only a segment that takes no more writes can be declared complete. */
    if (selection->repair)
        store_close_streams(pool->store);
    int result = pool_is_writable(pool) ? pool_commit(pool) : 0;
    for (unsigned rank = selection->repair ? 0 : MAX_PARITY; rank <= MAX_PARITY && result == 0;
         rank++)
        result = scrub_rank(upkeep, selection, rank, end, findings);
    if (result == 0 && findings->inconclusive)
        return -ETIMEDOUT;
    return result == 0 && selection->repair && !pool_is_writable(pool) ? -EIO : result;
}

static uint64_t shard_bytes(struct pool *pool)
{
    uint64_t bytes = 0;
    for_each_bit (slot, root_members(&pool->members->root))
        bytes += meta_disk_counters(pool->meta, slot)[USED_BYTES];
    return bytes;
}

static void begin_pass(struct pool *pool)
{
    pool->counters[SCRUB_PASS]++;
    meta_touch(pool->meta);
}

int scrub_segments_on(struct upkeep *upkeep, uint64_t disks, struct findings *findings)
{
    struct pool *pool = upkeep->pool;
    uint64_t width = count_bits(root_members(&pool->members->root)) - 1;
    for_each_bit (slot, disks)
        job_expect(upkeep, min64(shard_bytes(pool),
                                 width * meta_disk_counters(pool->meta, slot)[USED_BYTES]));
    begin_pass(pool);
    return scrub_segments(upkeep, &(struct selection){true, disks, 0, INT64_MAX}, findings);
}

static int rebuild_in_place(struct pool *pool, uint64_t blank)
{
    int result = 0;
    for_each_bit (slot, blank & ~members_present(pool->members)) {
        struct candidate candidate = {0};
        struct problem why;
        const char *path = pool->members->slots[slot].path;
        if (result == 0 && (result = membership_open_newcomer(pool, path, &candidate, &why)) == 0 &&
            (result = membership_check_newcomer(pool, &candidate, &why)) == 0)
            result = membership_join(pool, &candidate, slot, &why);
        disk_release(candidate.member.disk);
        if (result && result != -ENOMEM && pool_is_writable(pool)) {
            host_report(pool->host, EVENT_WARNING, path, "%s is not rebuilt: %s", path, why.text);
            result = 0;
        }
    }
    return result;
}

/* Returns 1 if the pool cannot be written, so that a check is all there can be. */
static int prepare_repair(struct upkeep *upkeep, struct findings *findings, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct members *members = pool->members;
    uint64_t blank, repaired = members->sectors_repaired_at_opening;
    if (pool->options.access == POOL_READ || pool_has_stopped(pool))
        return job_begin_writing(upkeep, problem);

    int result = membership_let_go_of_emptied(pool);
    if (result || (result = membership_find_blank(pool, &blank)))
        return result;
    for_each_bit (slot, root_members(&members->root))
        members->needs_no_majority |= blank || members->root.members[slot].successor != NO_SLOT;
    result = membership_revive(pool, NULL, problem);
    if (result == -EROFS && !pool_has_stopped(pool)) {
        host_report(pool->host, EVENT_WARNING, NULL, "nothing can be repaired: %s", problem->text);
        problem->text[0] = '\0';
        return 1;
    }
    findings->counts.bad += members->sectors_repaired_at_opening - repaired;
    findings->counts.repaired += members->sectors_repaired_at_opening - repaired;
    return result ? result : rebuild_in_place(pool, blank);
}

/* Shards that a disk kept while it was away, or that a crash left. Failing to costs only space. */
static int sweep_disks(struct pool *pool)
{
    for_each_bit (slot, pool->members->writing)
        if (pool_is_writable(pool) &&
            store_sweep(pool->store, slot, pool->members->slots[slot].disk) == -ENOMEM)
            return -ENOMEM;
    return 0;
}

/* Every shard on them has been read, and what it still lacks is recorded with its segment. */
static void clear_suspicions(struct pool *pool, uint64_t disks)
{
    ticket_lock_acquire(&pool->locks.commit);
    for_each_bit (slot, pool->members->writing & disks)
        pool->members->root.members[slot].suspect = false;
    ticket_lock_release(&pool->locks.commit);
}

static int scrub_all(struct upkeep *upkeep, const struct scrub_options *options, bool repair,
                     struct findings *findings, struct scrub_report *report)
{
    struct pool *pool = upkeep->pool;
    uint64_t *counters = pool->counters;
    uint64_t now = (uint64_t)host_seconds(pool->host);
    struct selection selection = {
        repair, UINT64_MAX, repair ? counters[REPAIR_STARTED] : 0,
        options->older_than_s ? (int64_t)saturating_sub(now, options->older_than_s) : INT64_MAX};
    if (repair) {
        begin_pass(pool);
        counters[REPAIR_STARTED] =
            selection.resumed_pass ? selection.resumed_pass : counters[SCRUB_PASS];
    }
    if (selection.resumed_pass)
        host_report(pool->host, EVENT_WARNING, NULL,
                    "this finishes an interrupted repair, and passes over what that one verified; "
                    "run it once more to read everything");
    job_expect(upkeep, shard_bytes(pool));
    int result = pool_is_writable(pool) ? pool_commit(pool) : 0;
    if (result ||
        (result = verify_metadata(upkeep, repair ? VERIFY_AND_REPAIR : VERIFY_ONLY, findings)))
        return result;
    struct sector_counts metadata = findings->counts;
    if ((result = scrub_segments(upkeep, &selection, findings)) ||
        (result = verify_records(upkeep, findings)))
        return result;
    if (repair && !findings->faults) /* a fault may have hidden a segment */
        clear_suspicions(pool, ~findings->counts.late_disks);
    unsigned *replaced = findings->successor_lacks ? NULL : &report->rebuilt_disks;
    if (repair && ((result = membership_conclude(pool, replaced)) || (result = sweep_disks(pool))))
        return result;
    if (pool_is_writable(pool)) {
        counters[LAST_SCRUB] = (uint64_t)host_seconds(pool->host);
        counters[REPAIR_STARTED] = repair ? 0 : counters[REPAIR_STARTED];
        counters[METADATA_FAULTS] = findings->faults + metadata.lost;
        /* What an earlier scrub found may lie on a disk that was late for this one. */
        counters[METADATA_TO_REPAIR] =
            max64(metadata.bad - metadata.repaired,
                  metadata.late_disks ? counters[METADATA_TO_REPAIR] : 0);
        meta_touch(pool->meta);
    }
    return 0;
}

int scrub_conclude(struct upkeep *upkeep, int result, const struct scrub_options *options,
                   struct findings *findings, struct scrub_report *report)
{
    struct pool *pool = upkeep->pool;
    const struct members *members = pool->members;
    const struct sector_counts *counts = &findings->counts;
    uint64_t all = root_members(&members->root);
    struct protection protection;
    int named = damage_report(&findings->damage, pool, options, report);
    damage_free(&findings->damage);

    report->sectors_checked = counts->checked;
    report->bad_sectors = counts->bad;
    report->repaired_sectors = counts->repaired;
    report->lost_sectors = counts->lost;
    report->metadata_faults = findings->faults;
    report->missing_disks = count_bits(all & ~members_present(members));
    report->repaired |= counts->repaired || report->rebuilt_disks;
    report->damage_remains = counts->bad > counts->repaired || counts->lost || findings->faults ||
                             (members_current(members) & pool_working_members(pool)) != all ||
                             root_suspects(&members->root) || pool_protection(pool, &protection) ||
                             protection.incomplete_segments || counts->late_disks & all;

    for_each_bit (slot, counts->late_disks & all) {
        char id[20];
        host_report(pool->host, EVENT_WARNING, members->slots[slot].path,
                    "%s was late, so not all of it has been verified",
                    members_name(members, slot, id));
    }
    if (counts->lost || counts->bad > counts->repaired)
        host_report(pool->host, EVENT_DAMAGE_FOUND, NULL,
                    "%llu bad sectors remain, and %llu are beyond recovery",
                    (unsigned long long)(counts->bad - counts->repaired),
                    (unsigned long long)counts->lost);
    if (report->repaired)
        host_report(pool->host, EVENT_DAMAGE_REPAIRED, NULL, "%llu sectors were repaired",
                    (unsigned long long)counts->repaired);
    return result ? result : named;
}

int upkeep_scrub(struct upkeep *upkeep, const struct scrub_options *options,
                 struct scrub_report *report, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct findings findings = {0};
    *report = (struct scrub_report){0};
    int result = job_begin(upkeep, options->repair ? "repair" : "check", problem);
    if (result)
        return result;
    upkeep->limit_bytes_per_s = options->limit_bytes_per_s;
    uint64_t sound = members_current(pool->members) & pool_working_members(pool);

    result = options->repair ? prepare_repair(upkeep, &findings, problem) : 1;
    if (result >= 0)
        result = scrub_all(upkeep, options, result == 0, &findings, report);
    report->repaired = members_current(pool->members) & pool_working_members(pool) & ~sound;
    result = scrub_conclude(upkeep, result, options, &findings, report);
    return job_end(upkeep, result, problem);
}
