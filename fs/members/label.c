/* label.c: reads and writes labels. */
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

static bool same_label(const struct label *a, const struct label *b)
{
    return a->format_version == b->format_version && a->disk_id == b->disk_id &&
           memcmp(a->pool_id, b->pool_id, POOL_ID_BYTES) == 0;
}

/* Returns -ENOENT if the copy is absent or damaged, and -EIO if its sector cannot be read. */
static int read_copy(struct disk *disk, unsigned copy, unsigned flags, enum disk_wait wait,
                     struct label *out)
{
    char name[DISK_NAME_BYTES];
    copy_name("label", copy, name);
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = flags,
        .name = name,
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
            if (same_label(&labels[copy], &labels[other]))
                agreeing |= 1U << other;
        bool has_majority = 2 * count_bits(agreeing) > count_bits(good);
        /* A newer format needs no majority, as an upgrade may have been interrupted. */
        bool is_newer_format = labels[copy].format_version > FORMAT_VERSION;
        if (is_newer_format || (has_majority && !chosen)) {
            *out = labels[copy];
            *bad_copies = ALL_LABEL_COPIES & ~agreeing;
            chosen = true;
        }
    }
    return chosen ? 0 : -ENOTUNIQ;
}

static int read_copies(struct disk *disk, unsigned flags, enum disk_wait wait, struct label *out,
                       unsigned *bad_copies)
{
    struct label labels[MAX_COPIES];
    unsigned good = 0;
    int failure = -ENOENT;
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        int result = read_copy(disk, copy, flags, wait, &labels[copy]);
        if (result == -ENOMEM || result == -ETIMEDOUT)
            return result;
        if (result == 0)
            good |= 1U << copy;
        else if (result != -ENOENT)
            failure = result;
    }
    if (good == 0)
        return failure;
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

int label_write(struct disk *disk, const struct label *label, unsigned copies, enum disk_wait wait)
{
    uint8_t sector[SECTOR_BYTES];
    label_encode(label, sector);

    struct disk_call make_folder = {
        .operation = DISK_MAKE_FOLDER, .name = DATA_FOLDER, .wait = wait};
    TRY(disk_perform(disk, &make_folder, NULL));
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name("label", copy, name);
        if (has_bit(copies, copy)) {
            struct disk_request *write =
                disk_start_write(disk, name, DISK_CREATE | DISK_FRESH, 0, sector, 1);
            TRY(disk_finish_by(write, wait, NULL));
        } else {
            TRY(disk_include_in_flush(disk, name, wait));
        }
    }
    struct disk_call flush = {.operation = DISK_FLUSH, .wait = wait};
    return disk_perform(disk, &flush, NULL);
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
