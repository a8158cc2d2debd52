/* label.c: reads and writes labels. */
#include "fs/members/label.h"

#include <errno.h>
#include <stdio.h>

#include "fs/base/bytes.h"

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
    return out->format_version && out->disk_id ? 0 : -EBADMSG;
}

static bool same_label(const struct label *a, const struct label *b)
{
    return a->format_version == b->format_version && a->disk_id == b->disk_id &&
           memcmp(a->pool_id, b->pool_id, POOL_ID_BYTES) == 0;
}

static int read_copies(struct disk *disk, unsigned effort, enum disk_wait wait, struct label *out,
                       unsigned *bad_copies)
{
    struct label labels[MAX_COPIES];
    unsigned good = 0;
    int failure = -ENOENT;

    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        struct disk_reply reply;
        copy_name("label", copy, name);
        struct disk_call call = {DISK_READ, DISK_FRESH | DISK_SCRUB | effort, name,
                                 .length = SECTOR_BYTES, .wait = wait};
        int result = disk_perform(disk, &call, &reply);
        if (result == -ENOMEM || result == -ETIMEDOUT)
            return result;
        if (result == 0 && label_decode(reply.buffer->bytes, &labels[copy]) == 0)
            good |= 1U << copy;
        else if (result != -ENOENT && (result || reply.unreadable_sectors))
            failure = result ? result : -EIO;
        buffer_release(reply.buffer);
    }
    for_each_bit (copy, good) {
        unsigned agreeing = 0;
        for_each_bit (other, good)
            agreeing |= (unsigned)same_label(&labels[copy], &labels[other]) << other;
        /* A newer version wins outright: an upgrade may have been cut short. */
        bool newer = labels[copy].format_version > FORMAT_VERSION;
        if (newer || (failure && 2 * count_bits(agreeing) > count_bits(good))) {
            *out = labels[copy];
            *bad_copies = ~agreeing & ((1U << MAX_COPIES) - 1);
            failure = 0;
        }
    }
    return failure && good ? -ENOTUNIQ : failure;
}

int label_read(struct disk *disk, enum disk_wait wait, struct label *out, unsigned *bad_copies)
{
    int result = read_copies(disk, 0, wait, out, bad_copies);
    return result == -EIO ? read_copies(disk, DISK_INSIST, wait, out, bad_copies) : result;
}

int label_write(struct disk *disk, const struct label *label, unsigned copies, enum disk_wait wait)
{
    uint8_t sector[SECTOR_BYTES];
    label_encode(label, sector);
    int result = disk_perform(
        disk, &(struct disk_call){DISK_MAKE_FOLDER, 0, DATA_FOLDER, .wait = wait}, NULL);
    for (unsigned copy = 0; copy < MAX_COPIES && result == 0; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name("label", copy, name);
        if (copies & 1U << copy)
            result = disk_finish_by(
                disk_start_write(disk, name, DISK_CREATE | DISK_FRESH, 0, sector, 1), wait, NULL);
        else
            result = disk_include_in_flush(disk, name, wait);
    }
    return result ? result
                  : disk_perform(disk, &(struct disk_call){DISK_FLUSH, .wait = wait}, NULL);
}

void label_ping(struct disk *disk)
{
    char name[DISK_NAME_BYTES];
    copy_name("label", 0, name);
    struct disk_call call = {DISK_READ, DISK_FRESH | DISK_UNATTENDED, name, .length = SECTOR_BYTES};
    disk_abandon(disk_start(disk, &call));
}
