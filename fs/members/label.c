/* label.c: reads and writes labels, and raises their format version.
 *
 * Raising overwrites labels that are known to be good, and a power cut may tear one. So meanwhile
 * a spare stands in for the copy that is at risk. */
#include "fs/members/label.h"

#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"

/* These are offsets in the sector, in bytes. */
enum {
    AT_MAGIC = 0,
    AT_FORMAT_VERSION = 8,
    AT_POOL_ID = 16,
    AT_DISK_ID = 32,
    AT_CHECKSUM = 4088
};
/* The spare follows the label in the file of one of the copies. */
enum {
    LABEL_SECTOR = 0,
    SPARE_SECTOR = 1,
    COPY_WITH_SPARE = 0
};
static const uint8_t magic[8] = {'s', 'd', 'f', 's', 'd', 'i', 's', 'k'};

void label_encode(const struct label *label, uint8_t sector[SECTOR_BYTES])
{
    memset(sector, 0, SECTOR_BYTES);
    memcpy(sector + AT_MAGIC, magic, sizeof magic);
    le32_put(sector + AT_FORMAT_VERSION, label->format_version);
    memcpy(sector + AT_POOL_ID, label->pool_id, POOL_ID_BYTES);
    le64_put(sector + AT_DISK_ID, label->disk_id);
    le64_put(sector + AT_CHECKSUM, checksum(sector, AT_CHECKSUM, 0));
}

int label_decode(const uint8_t sector[SECTOR_BYTES], struct label *out)
{
    if (memcmp(sector + AT_MAGIC, magic, sizeof magic) != 0 ||
        le64_get(sector + AT_CHECKSUM) != checksum(sector, AT_CHECKSUM, 0))
        return -EBADMSG;
    out->format_version = le32_get(sector + AT_FORMAT_VERSION);
    memcpy(out->pool_id, sector + AT_POOL_ID, POOL_ID_BYTES);
    out->disk_id = le64_get(sector + AT_DISK_ID);
    if (out->format_version == 0 || out->disk_id == 0)
        return -EBADMSG;
    return 0;
}

/* The versions may differ, as they do while a disk is being raised. */
static bool same_disk(const struct label *a, const struct label *b)
{
    return a->disk_id == b->disk_id && memcmp(a->pool_id, b->pool_id, POOL_ID_BYTES) == 0;
}

/* Returns -ENOENT if the copy is absent or damaged, and -EIO if its sector cannot be read. */
static int read_copy(struct disk *disk, unsigned copy, uint64_t sector, unsigned flags,
                     enum disk_wait wait, struct label *out)
{
    char name[DISK_NAME_BYTES];
    copy_name("label", copy, name);
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = flags,
        .name = name,
        .offset = sector * SECTOR_BYTES,
        .length = SECTOR_BYTES,
        .wait = wait,
    };
    struct disk_reply reply;
    TRY(disk_perform(disk, &call, &reply));
    int result = label_decode(reply.buffer->bytes, out);
    buffer_release(reply.buffer);
    if (result == 0)
        return 0;
    return reply.unreadable_sectors > 0 ? -EIO : -ENOENT;
}

/* Chooses among the `good` copies. Returns 0 or -ENOTUNIQ. */
static int choose_label(const struct label labels[MAX_COPIES], unsigned good, struct label *out,
                        unsigned *bad_copies)
{
    bool chosen = false;
    for_each_bit (copy, good) {
        unsigned agreeing = 0;
        for_each_bit (other, good)
            if (same_disk(&labels[copy], &labels[other]))
                agreeing |= 1U << other;
        bool has_majority = 2 * count_bits(agreeing) > count_bits(good);
        /* A newer format needs no majority, as an upgrade may have been interrupted. */
        bool is_newer_format = labels[copy].format_version > FORMAT_VERSION;
        bool is_highest = !chosen || labels[copy].format_version > out->format_version;
        if ((has_majority || is_newer_format) && is_highest) {
            *out = labels[copy];
            *bad_copies = ALL_LABEL_COPIES & ~agreeing;
            chosen = true;
        }
    }
    return chosen ? 0 : -ENOTUNIQ;
}

/* Is for a disk with no good copy. Returns `failure` if it has no spare either. */
static int read_spare(struct disk *disk, unsigned flags, enum disk_wait wait, int failure,
                      struct label *out, unsigned *bad_copies)
{
    struct label spare;
    int result = read_copy(disk, COPY_WITH_SPARE, SPARE_SECTOR, flags, wait, &spare);
    if (result == -ENOMEM || result == -ETIMEDOUT)
        return result;
    if (result)
        return failure;
    *out = spare;
    *bad_copies = ALL_LABEL_COPIES;
    return 0;
}

static int read_copies(struct disk *disk, unsigned flags, enum disk_wait wait, struct label *out,
                       unsigned *bad_copies)
{
    struct label labels[MAX_COPIES];
    unsigned good = 0;
    int failure = -ENOENT;
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        int result = read_copy(disk, copy, LABEL_SECTOR, flags, wait, &labels[copy]);
        if (result == -ENOMEM || result == -ETIMEDOUT)
            return result;
        if (result == 0)
            good |= 1U << copy;
        else if (result != -ENOENT)
            failure = result;
    }
    if (good == 0)
        return read_spare(disk, flags, wait, failure, out, bad_copies);
    return choose_label(labels, good, out, bad_copies);
}

int label_read(struct disk *disk, enum disk_wait wait, struct label *out, unsigned *bad_copies)
{
    unsigned flags = DISK_FRESH | DISK_SCRUB;
    int result = read_copies(disk, flags, wait, out, bad_copies);
    if (result != -EIO)
        return result;
    /* With no good copy, even the sectors that have failed before are worth another try. */
    return read_copies(disk, flags | DISK_INSIST, wait, out, bad_copies);
}

static int write_copy(struct disk *disk, unsigned copy, uint64_t sector, const struct label *label,
                      enum disk_wait wait)
{
    uint8_t bytes[SECTOR_BYTES];
    label_encode(label, bytes);
    char name[DISK_NAME_BYTES];
    copy_name("label", copy, name);
    struct disk_request *write =
        disk_start_write(disk, name, DISK_CREATE | DISK_FRESH, sector, bytes, 1);
    return disk_finish_by(write, wait, NULL);
}

static int flush_disk(struct disk *disk, enum disk_wait wait)
{
    struct disk_call flush = {.operation = DISK_FLUSH, .wait = wait};
    return disk_perform(disk, &flush, NULL);
}

/* A copy that is overwritten may be good, and a power cut may tear it. So only one is at risk. */
static int write_copies_in_turn(struct disk *disk, const struct label *label, unsigned copies,
                                enum disk_wait wait)
{
    for_each_bit (copy, copies) {
        TRY(write_copy(disk, copy, LABEL_SECTOR, label, wait));
        TRY(flush_disk(disk, wait));
    }
    return 0;
}

int label_write(struct disk *disk, const struct label *label, unsigned copies, enum disk_wait wait)
{
    struct disk_call make_folder = {
        .operation = DISK_MAKE_FOLDER, .name = DATA_FOLDER, .wait = wait};
    TRY(disk_perform(disk, &make_folder, NULL));
    for_each_bit (copy, ALL_LABEL_COPIES & ~copies) {
        char name[DISK_NAME_BYTES];
        copy_name("label", copy, name);
        TRY(disk_include_in_flush(disk, name, wait));
    }
    if (copies == 0)
        return flush_disk(disk, wait);
    return write_copies_in_turn(disk, label, copies, wait);
}

/* Gives those of `copies` that do not show `version`. One that cannot be read may be older. */
static int find_outdated(struct disk *disk, uint32_t version, unsigned copies, enum disk_wait wait,
                         unsigned *outdated)
{
    *outdated = 0;
    for_each_bit (copy, copies) {
        struct label found;
        int result = read_copy(disk, copy, LABEL_SECTOR, DISK_FRESH | DISK_SCRUB, wait, &found);
        if (result == -ENOMEM || result == -ETIMEDOUT)
            return result;
        if (result == 0 && found.format_version > version)
            return -EPROTONOSUPPORT;
        if (result != 0 || found.format_version < version)
            *outdated |= 1U << copy;
    }
    return 0;
}

/* A full disk goes without, or its pool could not be opened to delete anything. */
static int write_spare(struct disk *disk, const struct label *label, enum disk_wait wait)
{
    int result = write_copy(disk, COPY_WITH_SPARE, SPARE_SECTOR, label, wait);
    if (result != 0 && result != -ENOSPC)
        return result;
    return flush_disk(disk, wait);
}

/* It does no harm if the spare stays, so nobody waits for this. */
static void start_removing_spare(struct disk *disk)
{
    char name[DISK_NAME_BYTES];
    copy_name("label", COPY_WITH_SPARE, name);
    struct disk_call call = {.operation = DISK_SHORTEN, .name = name, .length = SECTOR_BYTES};
    struct disk_request *removal = disk_start(disk, &call);
    disk_abandon(removal);
}

int label_raise(struct disk *disk, const struct label *label, unsigned copies, enum disk_wait wait)
{
    unsigned outdated;
    TRY(find_outdated(disk, label->format_version, copies, wait, &outdated));
    if (outdated == 0)
        return 0;

    TRY(write_spare(disk, label, wait));
    TRY(write_copies_in_turn(disk, label, outdated, wait));
    start_removing_spare(disk);
    return 0;
}

void label_ping(struct disk *disk)
{
    char name[DISK_NAME_BYTES];
    copy_name("label", 0, name);
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = DISK_FRESH | DISK_UNATTENDED,
        .name = name,
        .length = SECTOR_BYTES,
    };
    struct disk_request *read = disk_start(disk, &call);
    disk_abandon(read);
}
