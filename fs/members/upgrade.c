/* upgrade.c: keeps programs of different ages from harming one pool.
 *
 * A program of format 1 takes a newer root for damage, and would go on from an older one. All that
 * stops it is a newer label, on any one of the disks that it is given. Hence these rules:
 *
 * 1. No root is sent to a disk until its labels are durably of this format.
 * 2. No root is sent to any disk until the labels of all the writing disks are, and those are a
 *    quorum. The disks that an older program still accepts are then no majority.
 * 3. Nothing else is converted, so an upgrade takes the same time whatever the pool holds.
 *
 * Later changes need no new version, as the root's feature flags say what a program must know:
 *
 * 4. A root that this program cannot read for want of a feature is no damage. It stops the opening,
 *    whichever listed disk holds it, as there is no telling how it relates to the other roots.
 * 5. A pool whose root has an unknown read-only feature never starts an epoch. */
#include "fs/members/upgrade.h"

#include <errno.h>
#include <inttypes.h>

#include "fs/base/bytes.h"
#include "fs/members/members_private.h"

/* Rule 4. */
int upgrade_check_readable(const struct root *root, const char *path, struct problem *problem)
{
    if (!root->is_opaque)
        return 0;
    uint64_t refuse = root->features.refuse & ~KNOWN_REFUSE_FEATURES;
    uint64_t read_only = root->features.read_only & ~KNOWN_READ_ONLY_FEATURES;
    return problem_set(problem, -EPROTONOSUPPORT,
                       "%s uses features that this sdfs does not know, and cannot read (refuse "
                       "flags 0x%" PRIx64 ", read-only flags 0x%" PRIx64 "); upgrade sdfs",
                       path, refuse, read_only);
}

/* Rule 5. */
int upgrade_check_writable(const struct root *root, struct problem *problem)
{
    uint64_t unknown = root->features.read_only & ~KNOWN_READ_ONLY_FEATURES;
    if (unknown == 0)
        return 0;
    return problem_set(problem, -EROFS,
                       "the pool uses features that this sdfs can read but not write (read-only "
                       "flags 0x%" PRIx64 "); upgrade sdfs",
                       unknown);
}

void upgrade_announce(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    uint32_t old_version = members->root.format_version;
    members->root.format_version = FORMAT_VERSION;
    bool is_being_created = old_version == 0;
    if (is_being_created || old_version == FORMAT_VERSION)
        return;
    host_report(members->context.host, EVENT_NOTICE, NULL,
                "upgrading the pool from format %" PRIu32 " to format %d; an sdfs that reads only "
                "format %" PRIu32 " will no longer open it",
                old_version, FORMAT_VERSION, old_version);
}

/* Rule 1. */
int upgrade_labels(struct members *members, unsigned slot, enum disk_wait wait)
{
    ASSERT(members_both_locks_are_held(members));
    const struct member *member = &members->slots[slot];
    struct label label = members_label(members, slot);
    unsigned copies = ALL_LABEL_COPIES & ~member->bad_labels;

    mutex_unlock(members->lock);
    int result = label_raise(member->disk, &label, copies, wait);
    mutex_lock(members->lock);
    return result;
}
