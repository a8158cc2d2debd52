/* format_test.c: pins the bytes of sectors, labels and roots, and the rules that order roots.
 *
 * The checksums here were worked out from docs/format.md with the xxhash library alone. */
#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/members/label.h"
#include "fs/members/root.h"
#include "fs/store/sector.h"
#include "tests/unit/unit.h"

#define POOL_ID                                                                                    \
    {                                                                                              \
        1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16                                      \
    }
enum {
    AT_FORMAT_VERSION = 8,
    LAST_WORD = SECTOR_BYTES - 8
};

static uint8_t sector[SECTOR_BYTES];

/* Fills the sector with a known pattern, gives it its checksum, and returns its address. */
static struct sector_address sign_ramp(bool is_data)
{
    struct sector_address address = {0x1122334455667788, 3, 70000, is_data};
    for (unsigned i = 0; i < SECTOR_BYTES; i++)
        sector[i] = (uint8_t)(i % 251);
    sector_sign(sector, address);
    return address;
}

static void flip(unsigned bit_number)
{
    sector[bit_number / 8] ^= (uint8_t)(1U << bit_number % 8);
}

TEST(sectors_have_known_checksums)
{
    assert_int_equal(checksum("", 0, 0), 0x2d06800538d394c2);
    sign_ramp(true);
    assert_int_equal(le64_get(sector + 4080), 0x30768a31ddb99724);
    assert_int_equal(le64_get(sector + 4088), 0);
    sign_ramp(false);
    assert_int_equal(le64_get(sector + 4088), 0xef4161ca433a348e);
}

TEST(any_flipped_bit_spoils_a_sector)
{
    for (unsigned is_data = 0; is_data < 2; is_data++) {
        struct sector_address address = sign_ramp(is_data);
        for (unsigned i = 0; i < 8 * SECTOR_BYTES; i++) {
            flip(i);
            assert_false(sector_is_good(sector, address));
            flip(i);
        }
        assert_true(sector_is_good(sector, address));
    }
}

TEST(sector_is_good_only_at_its_own_address)
{
    struct sector_address own = sign_ramp(true);
    const struct sector_address others[] = {
        {own.salt + 1, own.column, own.row, true}, {own.salt, own.column + 1, own.row, true},
        {own.salt, own.column, own.row + 1, true}, {own.salt, own.row, own.column, true},
        {own.salt, own.column, own.row, false},
    };
    for (size_t i = 0; i < sizeof others / sizeof *others; i++)
        assert_false(sector_is_good(sector, others[i]));
}

TEST(label_has_known_bytes)
{
    struct label label = {1, POOL_ID, 0x0102030405060708}, decoded;
    label_encode(&label, sector);
    assert_int_equal(le64_get(sector + LAST_WORD), 0xde5a9e9225bf3631);
    assert_int_equal(label_decode(sector, &decoded), 0);
    assert_int_equal(decoded.disk_id, label.disk_id);
    assert_memory_equal(decoded.pool_id, label.pool_id, POOL_ID_BYTES);
    for (unsigned i = 0; i < 8 * SECTOR_BYTES; i++) {
        flip(i);
        assert_int_equal(label_decode(sector, &decoded), -EBADMSG);
        flip(i);
    }
}

static struct root sample_root(void)
{
    struct root root = {
        POOL_ID, {5ULL << 32 | 9, 77}, 5, {1, 3, 16, CODE_RING}, .tree = {1000, {0xabcdef}}};
    for (unsigned slot = 0; slot < 3; slot++)
        root.members[slot] =
            (struct root_member){100 + slot, root.version, 2, .successor = NO_SLOT};
    return root;
}

static void set_format_version(uint32_t version)
{
    le32_put(sector + AT_FORMAT_VERSION, version);
    le64_put(sector + LAST_WORD, checksum(sector, LAST_WORD, 0));
}

TEST(root_of_format_1_has_known_bytes_and_decodes)
{
    struct root root = sample_root();
    uint8_t original[SECTOR_BYTES];
    root_encode(&root, sector);
    memcpy(original, sector, SECTOR_BYTES);
    set_format_version(1);
    assert_int_equal(le64_get(sector + LAST_WORD), 0x1952ca8bc1241c33);
    assert_int_equal(root_decode(sector, &root), 0);
    assert_int_equal(root.format_version, 1);
    /* Format 1 does not store the number of copies, so the decoder works it out. */
    assert_int_equal(root.copies, root_copies_needed(&root));
    root.copies = 0;
    root_encode(&root, sector);
    assert_memory_equal(sector, original, SECTOR_BYTES);
}

TEST(stale_disk_of_format_1_is_suspect)
{
    for (uint32_t version = 1; version <= FORMAT_VERSION; version++) {
        struct root root = sample_root();
        unsigned slot = lowest_bit(root_voters(&root));
        for_each_bit (other, root_members(&root))
            root.members[other].complete_copies = MAX_COPIES;
        root.members[slot].complete_copies = (uint8_t)(root_copies_needed(&root) - 1);
        root.members[slot].suspect = false;
        root_encode(&root, sector);
        set_format_version(version);
        assert_int_equal(root_decode(sector, &root), 0);
        assert_int_equal(root.members[slot].suspect, version == 1);
    }
}

TEST(root_of_an_unknown_format_is_refused)
{
    struct root root = sample_root();
    root_encode(&root, sector);
    set_format_version(0);
    assert_int_equal(root_decode(sector, &root), -EBADMSG);
    set_format_version(FORMAT_VERSION + 1);
    assert_int_equal(root_decode(sector, &root), -EBADMSG);
}

/* Sends the sample root through its bytes, with these features and that parity. */
static struct root decode_with(struct root_features features, unsigned parity)
{
    struct root root = sample_root();
    root.features = features;
    root.shape.parity = parity;
    root_encode(&root, sector);
    assert_int_equal(root_decode(sector, &root), 0);
    assert_memory_equal(&root.features, &features, sizeof features);
    assert_int_equal(root.version.generation, sample_root().version.generation);
    return root;
}

TEST(root_with_an_unknown_feature_is_never_taken_for_damage)
{
    const uint64_t unknown = bit(63);
    const unsigned senseless = MAX_PARITY + 1;
    assert_false(decode_with((struct root_features){.ignore = unknown}, 1).is_opaque);
    assert_false(decode_with((struct root_features){.read_only = unknown}, 1).is_opaque);
    assert_true(decode_with((struct root_features){.read_only = unknown}, senseless).is_opaque);
    assert_true(decode_with((struct root_features){.refuse = unknown}, 1).is_opaque);
    assert_true(decode_with((struct root_features){.refuse = unknown}, senseless).is_opaque);
}

TEST(feature_flags_have_known_places)
{
    decode_with((struct root_features){bit(61), bit(62), bit(63)}, 1);
    assert_int_equal(le64_get(sector + 4032), bit(61));
    assert_int_equal(le64_get(sector + 4040), bit(62));
    assert_int_equal(le64_get(sector + 4048), bit(63));
}

TEST(root_has_known_bytes)
{
    struct root root = sample_root();
    uint8_t again[SECTOR_BYTES];
    root_encode(&root, sector);
    assert_int_equal(le64_get(sector + LAST_WORD), 0x18e1feffcd741222);
    assert_int_equal(root_decode(sector, &root), 0);
    root_encode(&root, again);
    assert_memory_equal(sector, again, SECTOR_BYTES);
    for (unsigned i = 0; i < 8 * SECTOR_BYTES; i++) {
        flip(i);
        assert_int_equal(root_decode(sector, &root), -EBADMSG);
        flip(i);
    }
}

TEST(root_that_makes_no_sense_is_refused)
{
    struct root roots[6];
    for (unsigned i = 0; i < 6; i++)
        roots[i] = sample_root();
    roots[0].shape.parity = 0;
    roots[1].shape = (struct pool_shape){.parity = 3};
    roots[2].members[1].id = roots[2].members[0].id;
    roots[3].members[0].complete_copies = MAX_COPIES + 1;
    roots[4].members[0].successor = 40;
    roots[5].tree.page_count = MAX_PAGES + 1;
    for (unsigned i = 0; i < 6; i++) {
        root_encode(&roots[i], sector);
        assert_int_equal(root_decode(sector, &roots[i]), -EBADMSG);
    }
}

/* Returns the next root of a lineage, as sent to the slots whose bits are set in `recipients`. */
static struct root descend(struct root root, uint64_t epoch, uint64_t recipients)
{
    root.version = (struct version){epoch << 32, root.version.generation + 1};
    for_each_bit (slot, recipients)
        root.members[slot].last = root.version;
    return root;
}

TEST(later_epoch_outranks_a_longer_lineage)
{
    struct root longer = descend(descend(sample_root(), 6, 0x7), 6, 0x7);
    struct root later = descend(sample_root(), 7, 0x6);
    assert_true(root_compare(&later, &longer) > 0);
    assert_true(root_supersedes(&later, &longer));
}

TEST(lineages_with_no_disk_in_common_are_a_split)
{
    struct root origin = sample_root();
    struct root one = descend(origin, 6, 0x1), other = descend(origin, 7, 0x6);
    assert_true(root_supersedes(&other, &origin));
    assert_false(root_supersedes(&other, &one));
}

TEST(three_copies_outlive_any_lost_disks)
{
    for (unsigned parity = 1; parity <= MAX_PARITY; parity++) {
        struct root root = {.shape.parity = parity};
        for (unsigned disks = 1; disks <= MAX_DISKS; disks++) {
            root.members[disks - 1] = (struct root_member){disks, .successor = NO_SLOT};
            if (disks <= parity)
                continue;
            assert_true(root_copies(&root) * (disks - parity) >= 3);
            assert_true((root_copies(&root) - 1) * (disks - parity) < 3);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sectors_have_known_checksums),
        cmocka_unit_test(any_flipped_bit_spoils_a_sector),
        cmocka_unit_test(sector_is_good_only_at_its_own_address),
        cmocka_unit_test(label_has_known_bytes),
        cmocka_unit_test(root_of_format_1_has_known_bytes_and_decodes),
        cmocka_unit_test(stale_disk_of_format_1_is_suspect),
        cmocka_unit_test(root_of_an_unknown_format_is_refused),
        cmocka_unit_test(root_with_an_unknown_feature_is_never_taken_for_damage),
        cmocka_unit_test(feature_flags_have_known_places),
        cmocka_unit_test(root_has_known_bytes),
        cmocka_unit_test(root_that_makes_no_sense_is_refused),
        cmocka_unit_test(later_epoch_outranks_a_longer_lineage),
        cmocka_unit_test(lineages_with_no_disk_in_common_are_a_split),
        cmocka_unit_test(three_copies_outlive_any_lost_disks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
