/* findings.c: turns a job's findings into its verdict. */
#include "fs/upkeep/findings.h"

#include <inttypes.h>

#include "fs/pool/protection.h"

uint64_t findings_sound_members(const struct pool *pool)
{
    return members_current(pool->members) & members_trusted(pool->members);
}

static bool damage_remains(struct pool *pool, const struct findings *findings)
{
    const struct sector_counts *counts = &findings->counts;
    uint64_t all = root_members(&pool->members->root);
    if (counts->bad > counts->repaired || counts->lost > 0 || findings->faults > 0)
        return true;
    if (findings_sound_members(pool) != all || (counts->late_disks & all) != 0)
        return true;
    struct protection protection;
    int result = pool_protection(pool, &protection);
    return result != 0 || protection.incomplete_segments > 0;
}

static void report_events(const struct pool *pool, const struct sector_counts *counts,
                          bool has_repaired)
{
    const struct members *members = pool->members;
    for_each_bit (slot, counts->late_disks & root_members(&members->root)) {
        char buffer[MEMBER_NAME_BYTES];
        host_report(pool->host, EVENT_WARNING, members->slots[slot].path,
                    "%s was late, so not all of it has been verified",
                    members_name(members, slot, buffer));
    }
    if (counts->lost > 0 || counts->bad > counts->repaired)
        host_report(pool->host, EVENT_DAMAGE_FOUND, NULL,
                    "bad sectors that remain: %" PRIu64 "; sectors beyond recovery: %" PRIu64,
                    counts->bad - counts->repaired, counts->lost);
    if (counts->repaired > 0)
        host_report(pool->host, EVENT_DAMAGE_REPAIRED, NULL, "%" PRIu64 " %s repaired",
                    counts->repaired, counts->repaired == 1 ? "sector was" : "sectors were");
    else if (has_repaired)
        host_report(pool->host, EVENT_DAMAGE_REPAIRED, NULL, "a disk was brought up to date");
}

int findings_conclude(struct pool *pool, struct findings *findings,
                      const struct scrub_options *options, struct scrub_report *report)
{
    const struct sector_counts *counts = &findings->counts;
    int result = damage_report(&findings->damage, pool, options, report);
    damage_free(&findings->damage);

    report->sectors_checked = counts->checked;
    report->bad_sectors = counts->bad;
    report->repaired_sectors = counts->repaired;
    report->lost_sectors = counts->lost;
    report->metadata_faults = findings->faults;
    report->missing_disks = count_bits(members_missing(pool->members));
    if (counts->repaired > 0 || report->rebuilt_disks > 0)
        report->repaired = true;
    report->damage_remains = damage_remains(pool, findings);
    report_events(pool, counts, report->repaired);
    return result;
}
