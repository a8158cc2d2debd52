/* root.c: encodes and decodes roots, and compares them. */
#include "fs/members/root.h"

#include <assert.h>
#include <errno.h>

#include "fs/base/assertion.h"
#include "fs/base/bytes.h"
#include "fs/members/intent.h"

/* Offsets are in bytes: AT_ from the start of the sector, and MEMBER_ from that of a member. */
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
    AT_COPIES = 59,
    AT_ROWS = 60,
    AT_MEMBERS = 64,
    AT_TOP = 2112,
    AT_IGNORE_FEATURES = 4032,
    AT_READ_ONLY_FEATURES = 4040,
    AT_REFUSE_FEATURES = 4048,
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
    FLAG_DAMAGED = 8,
    FLAG_VOTE_CHANGES = 16,
    FLAG_PURSUED = 32,
    FLAG_BYPASSED = 64,
};
static_assert(AT_MEMBERS + MAX_DISKS * MEMBER_BYTES == AT_TOP, "see docs/format.md");
static_assert(AT_TOP + ROOT_TOP_ENTRIES * 8 == AT_IGNORE_FEATURES, "see docs/format.md");

static const uint8_t magic[8] = {'s', 'd', 'f', 's', 'r', 'o', 'o', 't'};

/* ---- Encoding and decoding ---- */

static void version_put(uint8_t *at, struct version version)
{
    le64_put(at, version.epoch);
    le64_put(at + 8, version.generation);
}

static struct version version_get(const uint8_t *at)
{
    return (struct version){.epoch = le64_get(at), .generation = le64_get(at + 8)};
}

static void member_put(uint8_t *at, const struct root_member *member)
{
    le64_put(at + MEMBER_ID, member->id);
    version_put(at + MEMBER_LAST, member->last);
    at[MEMBER_COPIES] = member->complete_copies;
    at[MEMBER_SUCCESSOR] = member->successor;

    uint8_t flags = 0;
    if (member->leaving)
        flags |= FLAG_LEAVING;
    if (member->joining)
        flags |= FLAG_JOINING;
    if (member->suspect)
        flags |= FLAG_SUSPECT;
    if (member->damaged)
        flags |= FLAG_DAMAGED;
    if (member->vote_changes)
        flags |= FLAG_VOTE_CHANGES;
    if (member->pursued)
        flags |= FLAG_PURSUED;
    if (member->bypassed)
        flags |= FLAG_BYPASSED;
    at[MEMBER_FLAGS] = flags;
}

static struct root_member member_get(const uint8_t *at)
{
    return (struct root_member){
        .id = le64_get(at + MEMBER_ID),
        .last = version_get(at + MEMBER_LAST),
        .complete_copies = at[MEMBER_COPIES],
        .successor = at[MEMBER_SUCCESSOR],
        .leaving = at[MEMBER_FLAGS] & FLAG_LEAVING,
        .joining = at[MEMBER_FLAGS] & FLAG_JOINING,
        .suspect = at[MEMBER_FLAGS] & FLAG_SUSPECT,
        .damaged = at[MEMBER_FLAGS] & FLAG_DAMAGED,
        .vote_changes = at[MEMBER_FLAGS] & FLAG_VOTE_CHANGES,
        .pursued = at[MEMBER_FLAGS] & FLAG_PURSUED,
        .bypassed = at[MEMBER_FLAGS] & FLAG_BYPASSED,
    };
}

void root_encode(const struct root *root, uint8_t sector[SECTOR_BYTES])
{
    ASSERT(!root->is_opaque);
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
    sector[AT_COPIES] = root->copies;
    le16_put(sector + AT_ROWS, (uint16_t)root->shape.rows);
    for_each_bit (slot, root_members(root))
        member_put(sector + AT_MEMBERS + slot * MEMBER_BYTES, &root->members[slot]);
    for (unsigned i = 0; i < ROOT_TOP_ENTRIES; i++)
        le64_put(sector + AT_TOP + 8 * i, root->tree.top[i]);
    le64_put(sector + AT_IGNORE_FEATURES, root->features.ignore);
    le64_put(sector + AT_READ_ONLY_FEATURES, root->features.read_only);
    le64_put(sector + AT_REFUSE_FEATURES, root->features.refuse);
    le64_put(sector + AT_CHECKSUM, checksum(sector, AT_CHECKSUM, 0));
}

/* Counts the members that are neither joining nor leaving. A disk and the one that is replacing it
 * count as one. */
static unsigned count_settled_members(const struct root *root)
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

static bool member_makes_sense(const struct root *root, unsigned slot)
{
    const struct root_member *member = &root->members[slot];
    bool repeats_an_id = root_find(root, member->id) != slot;
    if (repeats_an_id || member->complete_copies > MAX_COPIES)
        return false;
    if (member->successor == NO_SLOT)
        return true;
    if (member->successor >= MAX_DISKS)
        return false;
    const struct root_member *successor = &root->members[member->successor];
    return member->leaving && successor->id != 0 && !successor->leaving;
}

static bool shape_makes_sense(const struct pool_shape *shape)
{
    if (shape->parity < 1 || shape->parity > MAX_PARITY || shape->code >= CODE_KINDS)
        return false;
    return shape->width == 0 || (shape->width > shape->parity && shape->width <= MAX_WIDTH);
}

static bool root_makes_sense(const struct root *root)
{
    for_each_bit (slot, root_members(root))
        if (!member_makes_sense(root, slot))
            return false;
    if (!shape_makes_sense(&root->shape) || count_settled_members(root) <= root->shape.parity)
        return false;
    if (root->tree.page_count > MAX_PAGES || root->copies > MAX_COPIES)
        return false;
    /* An epoch is claimed before it starts, and the next opening needs a number to claim. */
    uint64_t epoch_number = root->version.epoch >> 32;
    return root->claim >= epoch_number && root->claim < UINT32_MAX;
}

/* Gives the fields whose meaning no feature may change, and clears the others. */
static void decode_fixed_fields(const uint8_t sector[SECTOR_BYTES], struct root *out)
{
    *out = (struct root){
        .format_version = le32_get(sector + AT_FORMAT_VERSION),
        .version = version_get(sector + AT_VERSION),
        .claim = le32_get(sector + AT_CLAIM),
    };
    memcpy(out->pool_id, sector + AT_POOL_ID, POOL_ID_BYTES);
    if (out->format_version == 1)
        return; /* it has no feature flags */
    out->features.ignore = le64_get(sector + AT_IGNORE_FEATURES);
    out->features.read_only = le64_get(sector + AT_READ_ONLY_FEATURES);
    out->features.refuse = le64_get(sector + AT_REFUSE_FEATURES);
}

static void decode_other_fields(const uint8_t sector[SECTOR_BYTES], struct root *out)
{
    out->shape = (struct pool_shape){
        .parity = sector[AT_PARITY],
        .width = sector[AT_WIDTH],
        .rows = le16_get(sector + AT_ROWS),
        .code = (enum code_kind)sector[AT_CODE],
    };
    out->copies = sector[AT_COPIES];
    out->tree.page_count = le64_get(sector + AT_PAGE_COUNT);
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        out->members[slot] = member_get(sector + AT_MEMBERS + slot * MEMBER_BYTES);
    for (unsigned i = 0; i < ROOT_TOP_ENTRIES; i++)
        out->tree.top[i] = le64_get(sector + AT_TOP + 8 * i);
}

/* The root must make sense. */
static void interpret_format_1(struct root *root)
{
    /* It gave a vote to a disk that was joining, so a quorum must count both ways. */
    intent_propose(root, root_members(root) & ~root_voters(root));
    root->copies = (uint8_t)root_copies_needed(root);

    /* It recorded a disk that had lost files only as one that was behind the others. */
    unsigned most_copies = 0;
    uint64_t heirs = 0;
    for_each_bit (slot, root_members(root)) {
        most_copies = (unsigned)max64(most_copies, root->members[slot].complete_copies);
        if (root->members[slot].successor != NO_SLOT)
            heirs |= bit(root->members[slot].successor);
    }
    for_each_bit (slot, root_voters(root) | heirs)
        if (root->members[slot].complete_copies < min64(most_copies, root->copies))
            root->members[slot].suspect = true;
}

int root_decode(const uint8_t sector[SECTOR_BYTES], struct root *out)
{
    if (memcmp(sector + AT_MAGIC, magic, sizeof magic) != 0 ||
        le64_get(sector + AT_CHECKSUM) != checksum(sector, AT_CHECKSUM, 0))
        return -EBADMSG;
    decode_fixed_fields(sector, out);
    if (out->format_version == 0 || out->format_version > FORMAT_VERSION)
        return -EBADMSG;
    decode_other_fields(sector, out);

    bool is_refused = (out->features.refuse & ~KNOWN_REFUSE_FEATURES) != 0;
    bool is_read_only = (out->features.read_only & ~KNOWN_READ_ONLY_FEATURES) != 0;
    if (!is_refused && root_makes_sense(out)) {
        if (out->format_version == 1)
            interpret_format_1(out);
        return 0;
    }
    if (!is_refused && !is_read_only)
        return -EBADMSG;

    /* A newer program may well make sense of it. If it counted as damage, an older root would take
     * its place, and the next commit would destroy it. */
    decode_fixed_fields(sector, out);
    out->is_opaque = true;
    return 0;
}

/* ---- Comparing ---- */

int version_compare(struct version a, struct version b)
{
    if (a.epoch != b.epoch)
        return compare64(a.epoch, b.epoch);
    return compare64(a.generation, b.generation);
}

int root_compare(const struct root *a, const struct root *b)
{
    int order = version_compare(a->version, b->version);
    if (order != 0)
        return order;
    return compare64(a->claim, b->claim);
}

bool root_supersedes(const struct root *winner, const struct root *loser)
{
    /* One opening wrote both, and an opening has only one lineage. */
    if (winner->version.epoch == loser->version.epoch)
        return true;

    /* A commit is acknowledged only once every recipient has it. So a lineage that went on with one
     * of the loser's recipients either descends from the loser, or saw that it never arrived. */
    for_each_bit (slot, root_recipients(loser)) {
        unsigned slot_in_winner = root_find(winner, loser->members[slot].id);
        if (slot_in_winner == NO_SLOT)
            continue;
        if (version_compare(winner->members[slot_in_winner].last, loser->version) >= 0)
            return true;
    }
    return false;
}

/* ---- Members ---- */

unsigned root_find(const struct root *root, uint64_t id)
{
    if (id == 0)
        return NO_SLOT;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        if (root->members[slot].id == id)
            return slot;
    return NO_SLOT;
}

uint64_t root_members(const struct root *root)
{
    uint64_t members = 0;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        if (root->members[slot].id != 0)
            members |= bit(slot);
    return members;
}

uint64_t root_leaving(const struct root *root)
{
    uint64_t leaving = 0;
    for_each_bit (slot, root_members(root))
        if (root->members[slot].leaving)
            leaving |= bit(slot);
    return leaving;
}

uint64_t root_suspects(const struct root *root)
{
    uint64_t suspects = 0;
    for_each_bit (slot, root_members(root))
        if (root->members[slot].suspect)
            suspects |= bit(slot);
    return suspects;
}

uint64_t root_damaged(const struct root *root)
{
    uint64_t damaged = 0;
    for_each_bit (slot, root_members(root))
        if (root->members[slot].damaged)
            damaged |= bit(slot);
    return damaged;
}

uint64_t root_pursued(const struct root *root)
{
    uint64_t pursued = 0;
    for_each_bit (slot, root_members(root))
        if (root->members[slot].pursued)
            pursued |= bit(slot);
    return pursued;
}

uint64_t root_voters(const struct root *root)
{
    uint64_t voters = 0;
    for_each_bit (slot, root_members(root))
        if (!root->members[slot].joining)
            voters |= bit(slot);
    return voters;
}

uint64_t root_proposed_voters(const struct root *root)
{
    uint64_t voters = root_voters(root);
    for_each_bit (slot, root_members(root))
        if (root->members[slot].vote_changes)
            voters ^= bit(slot);
    return voters;
}

uint64_t root_recipients(const struct root *root)
{
    uint64_t recipients = 0;
    for_each_bit (slot, root_members(root))
        if (version_compare(root->members[slot].last, root->version) == 0)
            recipients |= bit(slot);
    return recipients;
}

void root_suspect_if_rolled_back(struct root *root, unsigned slot, uint64_t generation)
{
    ASSERT(slot < MAX_DISKS);
    struct root_member *member = &root->members[slot];
    /* A crash can keep only the last root that was sent from arriving. */
    if (generation + 1 < member->last.generation)
        member->suspect = true;
}

unsigned root_copies_needed(const struct root *root)
{
    unsigned seats = count_bits(intent_data_takers(root));
    uint64_t survivors = saturating_sub(seats, root->shape.parity);
    return (unsigned)divide_up(MAX_COPIES, max64(survivors, 1));
}

unsigned root_copies(const struct root *root)
{
    return (unsigned)max64(root->copies, root_copies_needed(root));
}

/* Pages files beyond that number are not written, so they stop being complete. */
static void limit_complete_copies(struct root *root, unsigned copies)
{
    for_each_bit (slot, root_members(root)) {
        struct root_member *member = &root->members[slot];
        member->complete_copies = (uint8_t)min64(member->complete_copies, copies);
    }
}

void root_set_copies(struct root *root, unsigned copies)
{
    root->copies = (uint8_t)copies;
    limit_complete_copies(root, copies);
}

void root_note_complete_copies(struct root *root)
{
    unsigned copies = root_copies(root);
    limit_complete_copies(root, copies);
    for_each_bit (slot, intent_data_takers(root))
        if (root->members[slot].complete_copies < copies)
            return;
    root->copies = (uint8_t)copies;
}
