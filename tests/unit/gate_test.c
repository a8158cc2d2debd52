/* gate_test.c: holds the margin and the gate against values that were worked out by hand. */
#include "fs/members/gate.h"

#include "fs/base/bits.h"
#include "tests/unit/unit.h"

/* These are sets of one member. A is in slot 0. */
enum {
    A = 1,
    B = 2,
    C = 4,
    D = 8,
    E = 16,
    ALL = 31
};

static const struct consent NO_CONSENT = {0};

/* Each digit of `copies` is a member, and says how many complete copies of the metadata it has. */
static struct root make_root(unsigned parity, const char *copies)
{
    struct root root = {.shape.parity = parity};
    for (unsigned slot = 0; copies[slot] != '\0'; slot++)
        root.members[slot] = (struct root_member){
            .id = slot + 1, .successor = NO_SLOT, .complete_copies = (uint8_t)(copies[slot] - '0')};
    return root;
}

/* Those members work, and have just been proved. */
static struct evidence all_well(uint64_t members)
{
    return (struct evidence){
        .writing = members, .trusted = members, .not_known_bad = members, .proved = members};
}

static struct placement sound_on(uint64_t disks, unsigned needed)
{
    return (struct placement){.disks = disks, .complete = disks, .needed = needed};
}

/* ---- The margin ---- */

TEST(data_counts_complete_columns_on_trusted_disks)
{
    struct placement placement = sound_on(A | B | C | D, 2);
    assert_int_equal(margin_of_placement(&placement, ALL), 2);
    assert_int_equal(margin_of_placement(&placement, A | B | C), 1);
    assert_int_equal(margin_of_placement(&placement, A | E), -1);
    placement.complete = B | C | D;
    assert_int_equal(margin_of_placement(&placement, ALL), 1);
    assert_int_equal(margin_of_placement(&placement, A | B | C), 0);
}

TEST(damage_costs_margin_but_never_makes_it_negative)
{
    struct placement placement = sound_on(A | B | C | D, 2);
    placement.damaged = A;
    assert_int_equal(margin_of_placement(&placement, ALL), 1);
    placement.damaged = A | B | C;
    assert_int_equal(margin_of_placement(&placement, ALL), 0);
    assert_int_equal(margin_of_placement(&placement, A), -1);
}

TEST(segment_with_a_loss_has_nothing_to_spare)
{
    struct placement placement = sound_on(A | B | C | D, 2);
    placement.health = SEGMENT_HAS_LOSS;
    assert_int_equal(margin_of_placement(&placement, ALL), 0);
    assert_int_equal(margin_of_placement(&placement, A), -1);
}

TEST(metadata_loses_its_fullest_disks_first)
{
    struct root root = make_root(1, "31110");
    assert_int_equal(margin_of_metadata(&root, ALL), 1);
    assert_int_equal(margin_of_metadata(&root, A | B | C), 0);
    assert_int_equal(margin_of_metadata(&root, B | C), -1);
    assert_int_equal(margin_of_metadata(&root, E), -3);
    root = make_root(1, "2222");
    assert_int_equal(margin_of_metadata(&root, ALL), 2);
    root.members[0].damaged = true;
    assert_int_equal(margin_of_metadata(&root, ALL), 1);
}

TEST(pool_has_the_least_margin_of_voters_data_and_metadata)
{
    struct root root = make_root(2, "33333");
    assert_int_equal(margin_of_pool(&root, ALL, 3), 2);
    assert_int_equal(margin_of_pool(&root, ALL, 1), 1);
    assert_int_equal(margin_of_pool(&root, A | B | C | D, 3), 1);
    root.members[4].joining = true;
    assert_int_equal(margin_of_pool(&root, A | B | C | D, 3), 2);
    root = make_root(2, "3300");
    assert_int_equal(margin_of_pool(&root, ALL, 3), 1);
}

/* ---- Moving data ---- */

/* The margin is 2 on both sides. */
static struct data_move make_move(int target)
{
    return (struct data_move){
        .from = sound_on(A | B | C, 1),
        .to = sound_on(B | C | D, 1),
        .proved = ALL,
        .target = target,
    };
}

TEST(move_must_keep_the_margin_or_reach_the_target)
{
    struct data_move move = make_move(3);
    assert_true(gate_allows_move(&move));
    move.proved = B | C;
    assert_false(gate_allows_move(&move));
    move.target = 1;
    assert_true(gate_allows_move(&move));
}

TEST(old_columns_count_even_if_they_are_damaged)
{
    struct data_move move = make_move(2);
    move.proved = B | C;
    move.from.damaged = A;
    assert_false(gate_allows_move(&move));
    move.from.health = SEGMENT_HAS_LOSS;
    assert_false(gate_allows_move(&move));
}

TEST(old_columns_count_even_if_they_are_incomplete)
{
    struct data_move move = make_move(2);
    move.from.complete = 0;
    move.proved = 0;
    assert_false(gate_allows_move(&move));
    move.proved = B | C;
    assert_false(gate_allows_move(&move));
    move.proved = B | C | D;
    assert_true(gate_allows_move(&move));
}

/* ---- Retiring and admitting ---- */

static enum gate_verdict retire(const struct root *root, struct evidence evidence,
                                struct consent consent, uint64_t member)
{
    return gate_judge_release(root, &evidence, consent, RELEASE_RETIRE, lowest_bit(member));
}

/* A is being removed. */
static struct root make_draining(unsigned parity, const char *copies)
{
    struct root root = make_root(parity, copies);
    assert_int_equal(intent_remove(&root, 0), 0);
    return root;
}

/* A and B are a pair, and C is replacing A. */
static struct root make_replacing(void)
{
    struct root root = make_root(1, "33");
    intent_join(&root, 2, 3, 0);
    root.members[2].complete_copies = 3;
    return root;
}

TEST(disk_is_kept_while_it_holds_data)
{
    struct root root = make_draining(1, "333");
    struct evidence evidence = all_well(A | B | C);
    evidence.holding = B | C;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_ALLOWS);
    evidence.holding = A;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_DATA_REMAINS);
}

TEST(missing_disk_can_be_removed)
{
    struct root root = make_draining(1, "033");
    assert_int_equal(retire(&root, all_well(B | C), NO_CONSENT, A), GATE_ALLOWS);
}

TEST(vote_passes_only_once_the_whole_seat_has_moved)
{
    struct root root = make_replacing();
    intent_join(&root, 3, 4, 2);
    root.members[3].complete_copies = 3;
    struct evidence evidence = all_well(A | B | C | D);
    evidence.holding = B | C;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_DATA_REMAINS);
    evidence.holding = A | B;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, C), GATE_ALLOWS);
    evidence.holding = B | D;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_ALLOWS);
}

TEST(heir_must_be_trusted_and_proved_and_lack_nothing)
{
    struct root root = make_replacing();
    struct evidence evidence = all_well(A | B | C);
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_ALLOWS);
    evidence.trusted = A | B;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_HEIR_NOT_READY);
    evidence = all_well(A | B | C);
    evidence.proved = A | B;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_HEIR_NOT_READY);
    evidence = all_well(A | B | C);
    evidence.lacking = C;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_HEIR_NOT_READY);
}

TEST(absent_heir_needs_consent_which_lowers_the_target_by_one)
{
    struct root root = make_replacing();
    assert_int_equal(intent_remove(&root, 2), 0);
    struct evidence evidence = all_well(B | C);
    struct consent consent = {.absent_heirs = A};
    assert_int_equal(retire(&root, evidence, NO_CONSENT, C), GATE_HEIR_NOT_READY);
    assert_int_equal(retire(&root, evidence, consent, C), GATE_ALLOWS);
    root.members[1].complete_copies = 2;
    assert_int_equal(retire(&root, evidence, consent, C), GATE_LOWERS_MARGIN);
}

TEST(loss_holds_up_a_replacement_until_the_user_consents)
{
    struct root replacing = make_replacing();
    struct root draining = make_draining(1, "333");
    struct consent consent = {.to_loss = A};
    for (int is_data = 0; is_data <= 1; is_data++) {
        struct evidence evidence = all_well(A | B | C);
        evidence.has_lost_data = is_data;
        evidence.has_lost_metadata = !is_data;
        assert_int_equal(retire(&replacing, evidence, NO_CONSENT, A), GATE_DATA_IS_LOST);
        assert_int_equal(retire(&replacing, evidence, consent, A), GATE_ALLOWS);
        assert_int_equal(retire(&draining, evidence, NO_CONSENT, A), GATE_ALLOWS);
    }
}

TEST(lost_page_holds_up_a_draining_disk_that_has_not_been_asked_for_it)
{
    struct root draining = make_draining(1, "333");
    struct evidence evidence = all_well(A | B | C);
    evidence.proved = B | C;
    evidence.has_lost_data = true;
    assert_int_equal(retire(&draining, evidence, NO_CONSENT, A), GATE_ALLOWS);
    evidence.has_lost_metadata = true;
    assert_int_equal(retire(&draining, evidence, NO_CONSENT, A), GATE_DATA_IS_LOST);
}

TEST(metadata_that_stays_must_be_proved)
{
    struct root root = make_draining(1, "333");
    struct evidence evidence = all_well(A | B | C);
    evidence.proved = A | B;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_LOWERS_MARGIN);
    /* A's own damage is no reason to give it up, but its death is. */
    evidence.not_known_bad = A | B;
    root.members[0].damaged = true;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_LOWERS_MARGIN);
    evidence.not_known_bad = B;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_ALLOWS);
}

TEST(stale_disk_is_kept_if_no_other_is_proved)
{
    struct root root = make_draining(1, "000");
    struct evidence evidence = all_well(A | B | C);
    evidence.proved = A;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_LOWERS_MARGIN);
}

TEST(release_must_leave_a_quorum)
{
    /* Without A, only B would be left of three voters. */
    struct root root = make_draining(2, "0300");
    struct evidence evidence = all_well(A | B);
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_COSTS_QUORUM);
    evidence.excused = C | D;
    assert_int_equal(retire(&root, evidence, NO_CONSENT, A), GATE_ALLOWS);
}

TEST(disk_is_admitted_once_it_is_proved)
{
    struct root root = make_root(1, "33");
    intent_join(&root, 2, 3, NO_SLOT);
    struct evidence evidence = all_well(A | B | C);
    assert_int_equal(gate_judge_release(&root, &evidence, NO_CONSENT, RELEASE_ADMIT, 2),
                     GATE_ALLOWS);
    evidence.proved = A | B;
    assert_int_equal(gate_judge_release(&root, &evidence, NO_CONSENT, RELEASE_ADMIT, 2),
                     GATE_HEIR_NOT_READY);
}

/* ---- Spare copies and former members ---- */

TEST(fewer_copies_must_reach_the_target_on_proved_disks)
{
    /* Three disks need two copies each, so two disks are then too few. */
    struct root root = make_root(1, "333");
    struct evidence evidence = all_well(A | B | C);
    assert_true(gate_allows_fewer_copies(&root, &evidence));
    evidence.proved = A | B;
    assert_false(gate_allows_fewer_copies(&root, &evidence));
    evidence = all_well(A | B | C);
    evidence.has_lost_metadata = true;
    assert_false(gate_allows_fewer_copies(&root, &evidence));
}

TEST(former_member_is_erased_only_if_a_member_has_every_page)
{
    struct root root = make_root(1, "13");
    struct evidence evidence = {.not_known_bad = A};
    assert_true(gate_allows_erasing(&root, &evidence));
    evidence.has_lost_metadata = true;
    assert_false(gate_allows_erasing(&root, &evidence));
    evidence.has_lost_metadata = false;
    root.members[0].damaged = true;
    assert_false(gate_allows_erasing(&root, &evidence));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(data_counts_complete_columns_on_trusted_disks),
        cmocka_unit_test(damage_costs_margin_but_never_makes_it_negative),
        cmocka_unit_test(segment_with_a_loss_has_nothing_to_spare),
        cmocka_unit_test(metadata_loses_its_fullest_disks_first),
        cmocka_unit_test(pool_has_the_least_margin_of_voters_data_and_metadata),
        cmocka_unit_test(move_must_keep_the_margin_or_reach_the_target),
        cmocka_unit_test(old_columns_count_even_if_they_are_incomplete),
        cmocka_unit_test(old_columns_count_even_if_they_are_damaged),
        cmocka_unit_test(disk_is_kept_while_it_holds_data),
        cmocka_unit_test(missing_disk_can_be_removed),
        cmocka_unit_test(vote_passes_only_once_the_whole_seat_has_moved),
        cmocka_unit_test(heir_must_be_trusted_and_proved_and_lack_nothing),
        cmocka_unit_test(absent_heir_needs_consent_which_lowers_the_target_by_one),
        cmocka_unit_test(loss_holds_up_a_replacement_until_the_user_consents),
        cmocka_unit_test(lost_page_holds_up_a_draining_disk_that_has_not_been_asked_for_it),
        cmocka_unit_test(metadata_that_stays_must_be_proved),
        cmocka_unit_test(stale_disk_is_kept_if_no_other_is_proved),
        cmocka_unit_test(release_must_leave_a_quorum),
        cmocka_unit_test(disk_is_admitted_once_it_is_proved),
        cmocka_unit_test(fewer_copies_must_reach_the_target_on_proved_disks),
        cmocka_unit_test(former_member_is_erased_only_if_a_member_has_every_page),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
