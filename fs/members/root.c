/* root.c: encodes roots, and decides between them. */
#include "fs/members/root.h"

#include <assert.h>
#include <errno.h>

#include "fs/base/bytes.h"

enum {
    AT_MAGIC = 0,
    AT_FORMAT_VERSION = 8,
    AT_CLAIM = 12,
    AT_POOL_ID = 16,
    AT_VERSION = 32,
    AT_PAGE_COUNT = 48,
    AT_PARITY = 56,
    AT_WIDTH = 57,
    AT_CODE = 58,
    AT_ROWS = 60,
    AT_MEMBERS = 64,
    AT_TOP = 2112,
    AT_CHECKSUM = 4088,

    MEMBER_ID = 0,
    MEMBER_LAST = 8,
    MEMBER_COPIES = 24,
    MEMBER_SUCCESSOR = 25,
    MEMBER_FLAGS = 26,
    MEMBER_BYTES = 32,

    FLAG_LEAVING = 1,
    FLAG_JOINING = 2,
    FLAG_SUSPECT = 4,
};
static_assert(AT_MEMBERS + MAX_DISKS * MEMBER_BYTES == AT_TOP, "see docs/format.md");
static_assert(AT_TOP + ROOT_TOP_ENTRIES * 8 <= AT_CHECKSUM, "see docs/format.md");

static const uint8_t magic[8] = {'s', 'd', 'f', 's', 'r', 'o', 'o', 't'};

static void version_put(uint8_t *at, struct version version)
{
    le64_put(at, version.epoch);
    le64_put(at + 8, version.generation);
}

static struct version version_get(const uint8_t *at)
{
    return (struct version){le64_get(at), le64_get(at + 8)};
}

int version_compare(struct version a, struct version b)
{
    return a.epoch != b.epoch ? compare64(a.epoch, b.epoch) : compare64(a.generation, b.generation);
}

void root_encode(const struct root *root, uint8_t sector[SECTOR_BYTES])
{
    memset(sector, 0, SECTOR_BYTES);
    memcpy(sector + AT_MAGIC, magic, sizeof magic);
    le32_put(sector + AT_FORMAT_VERSION, FORMAT_VERSION);
    le32_put(sector + AT_CLAIM, root->claim);
    memcpy(sector + AT_POOL_ID, root->pool_id, POOL_ID_BYTES);
    version_put(sector + AT_VERSION, root->version);
    le64_put(sector + AT_PAGE_COUNT, root->tree.page_count);
    sector[AT_PARITY] = (uint8_t)root->shape.parity;
    sector[AT_WIDTH] = (uint8_t)root->shape.width;
    sector[AT_CODE] = (uint8_t)root->shape.code;
    le16_put(sector + AT_ROWS, (uint16_t)root->shape.rows);
    for_each_bit (slot, root_members(root)) {
        const struct root_member *member = &root->members[slot];
        uint8_t *at = sector + AT_MEMBERS + slot * MEMBER_BYTES;
        le64_put(at + MEMBER_ID, member->id);
        version_put(at + MEMBER_LAST, member->last);
        at[MEMBER_COPIES] = member->complete_copies;
        at[MEMBER_SUCCESSOR] = member->successor;
        at[MEMBER_FLAGS] =
            (uint8_t)((member->leaving ? FLAG_LEAVING : 0) | (member->joining ? FLAG_JOINING : 0) |
                      (member->suspect ? FLAG_SUSPECT : 0));
    }
    for (unsigned i = 0; i < ROOT_TOP_ENTRIES; i++)
        le64_put(sector + AT_TOP + 8 * i, root->tree.top[i]);
    le64_put(sector + AT_CHECKSUM, checksum(sector, AT_CHECKSUM, 0));
}

/* Members that stay, counting a disk and the one replacing it as one. */
static unsigned settled_members(const struct root *root)
{
    uint64_t settled = 0;
    for_each_bit (slot, root_members(root)) {
        const struct root_member *member = &root->members[slot];
        if (member->successor != NO_SLOT)
            settled |= bit(member->successor);
        else if (!member->joining && !member->leaving)
            settled |= bit(slot);
    }
    return count_bits(settled);
}

static bool makes_sense(const struct root *root)
{
    const struct pool_shape *shape = &root->shape;
    uint64_t members = root_members(root);
    for_each_bit (slot, members) {
        const struct root_member *member = &root->members[slot];
        unsigned successor = member->successor;
        if (member->complete_copies > MAX_COPIES || root_find(root, member->id) != slot)
            return false;
        if (successor != NO_SLOT && (successor >= MAX_DISKS || !(members & bit(successor)) ||
                                     root->members[successor].leaving || !member->leaving))
            return false;
    }
    return shape->parity >= 1 && shape->parity <= MAX_PARITY && shape->code < CODE_KINDS &&
           (shape->width == 0 || (shape->width > shape->parity && shape->width <= MAX_WIDTH)) &&
           settled_members(root) > shape->parity && root->tree.page_count <= MAX_PAGES &&
           root->claim >= root->version.epoch >> 32 && root->claim < UINT32_MAX;
}

int root_decode(const uint8_t sector[SECTOR_BYTES], struct root *out)
{
    if (memcmp(sector + AT_MAGIC, magic, sizeof magic) != 0 ||
        le64_get(sector + AT_CHECKSUM) != checksum(sector, AT_CHECKSUM, 0) ||
        le32_get(sector + AT_FORMAT_VERSION) != FORMAT_VERSION)
        return -EBADMSG;
    *out = (struct root){
        .version = version_get(sector + AT_VERSION),
        .claim = le32_get(sector + AT_CLAIM),
        .shape = {sector[AT_PARITY], sector[AT_WIDTH], le16_get(sector + AT_ROWS),
                  (enum code_kind)sector[AT_CODE]},
        .tree.page_count = le64_get(sector + AT_PAGE_COUNT),
    };
    memcpy(out->pool_id, sector + AT_POOL_ID, POOL_ID_BYTES);
    for (unsigned slot = 0; slot < MAX_DISKS; slot++) {
        const uint8_t *at = sector + AT_MEMBERS + slot * MEMBER_BYTES;
        out->members[slot] = (struct root_member){
            le64_get(at + MEMBER_ID),
            version_get(at + MEMBER_LAST),
            at[MEMBER_COPIES],
            at[MEMBER_SUCCESSOR],
            at[MEMBER_FLAGS] & FLAG_LEAVING,
            at[MEMBER_FLAGS] & FLAG_JOINING,
            at[MEMBER_FLAGS] & FLAG_SUSPECT,
        };
    }
    for (unsigned i = 0; i < ROOT_TOP_ENTRIES; i++)
        out->tree.top[i] = le64_get(sector + AT_TOP + 8 * i);
    return makes_sense(out) ? 0 : -EBADMSG;
}

int root_compare(const struct root *a, const struct root *b)
{
    int order = version_compare(a->version, b->version);
    return order ? order : compare64(a->claim, b->claim);
}

/* A commit is acknowledged only once every recipient has it. So if the winner's line went on with
 * one of the loser's recipients, it either descends from the loser or saw that it never landed. */
bool root_supersedes(const struct root *winner, const struct root *loser)
{
    for_each_bit (slot, root_recipients(loser)) {
        unsigned there = root_find(winner, loser->members[slot].id);
        if (there != NO_SLOT && version_compare(winner->members[there].last, loser->version) >= 0)
            return true;
    }
    return winner->version.epoch == loser->version.epoch;
}

unsigned root_find(const struct root *root, uint64_t id)
{
    for (unsigned slot = 0; slot < MAX_DISKS && id; slot++)
        if (root->members[slot].id == id)
            return slot;
    return NO_SLOT;
}

uint64_t root_members(const struct root *root)
{
    uint64_t members = 0;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        members |= root->members[slot].id ? bit(slot) : 0;
    return members;
}

uint64_t root_leaving(const struct root *root)
{
    uint64_t leaving = 0;
    for_each_bit (slot, root_members(root))
        leaving |= root->members[slot].leaving ? bit(slot) : 0;
    return leaving;
}

uint64_t root_suspects(const struct root *root)
{
    uint64_t suspect = 0;
    for_each_bit (slot, root_members(root))
        suspect |= root->members[slot].suspect ? bit(slot) : 0;
    return suspect;
}

void root_suspect_if_rolled_back(struct root *root, unsigned slot, uint64_t generation)
{
    struct root_member *member = &root->members[slot];
    /* Only the last root that it was sent can have failed to land, and that may be its first. */
    if (generation || !member->joining)
        member->suspect |= generation + 1 < member->last.generation;
}

uint64_t root_recipients(const struct root *root)
{
    uint64_t recipients = 0;
    for_each_bit (slot, root_members(root))
        recipients |= version_compare(root->members[slot].last, root->version) == 0 ? bit(slot) : 0;
    return recipients;
}

unsigned root_copies(const struct root *root)
{
    uint64_t survivors = saturating_sub(settled_members(root), root->shape.parity);
    return (unsigned)divide_up(MAX_COPIES, max64(survivors, 1));
}
