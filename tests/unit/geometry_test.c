/* geometry_test.c: holds the arithmetic of runs against plain counting, for every shape. */
#include "fs/store/geometry.h"

#include "tests/unit/unit.h"

typedef void shape_check(const struct stripe_shape *shape);

static void for_all_shapes(shape_check *check)
{
    static const unsigned rows[] = {0, 1, 4, 7};
    for (unsigned code = 0; code < CODE_KINDS; code++) {
        for (unsigned parity = 1; parity <= MAX_PARITY; parity++) {
            for (unsigned width = parity + 1; width <= MAX_WIDTH; width++) {
                for (size_t i = 0; i < sizeof rows / sizeof *rows; i++) {
                    struct pool_shape pool = {parity, 0, rows[i], (enum code_kind)code};
                    struct stripe_shape shape = shape_for_width(&pool, width);
                    assert_true(shape_is_valid(&shape));
                    check(&shape);
                }
            }
        }
    }
}

static unsigned full_run_sectors(const struct stripe_shape *shape)
{
    return STRIPES_IN_FULL_RUN * (shape->rows * (shape->width - shape->parity) - SECTOR_PARITY);
}

static void check_fewest_rows(const struct stripe_shape *shape)
{
    unsigned rows = 1;
    for (unsigned sectors = 1; sectors <= full_run_sectors(shape); sectors++) {
        struct run_layout run = run_layout(shape, rows);
        while (run_capacity(&run) < sectors)
            run = run_layout(shape, ++rows);
        assert_int_equal(run_rows_for(shape, sectors), rows);
    }
    assert_in_range(rows, 1, MAX_RUN_ROWS);
}

/* The codec expects a stripe's parity in its last columns, and in its last two other sectors. */
static void check_stripe(const struct run_layout *run, unsigned stripe, unsigned most_rows)
{
    unsigned rows = run_stripe_rows(run, stripe), index = 0;
    assert_in_range(rows, 1, most_rows);
    for (unsigned row = stripe; row < run->rows; row += run->stripes) {
        for (unsigned column = 0; column < run->width; column++) {
            bool is_data =
                column < run->data_columns && index++ + SECTOR_PARITY < rows * run->data_columns;
            assert_int_equal(run_sector_address(run, 0, column, row).is_data, is_data);
        }
    }
    assert_int_equal(index, rows * run->data_columns);
}

static void check_places(const struct stripe_shape *shape)
{
    for (unsigned wanted = full_run_sectors(shape); wanted; wanted = wanted * 3 / 4) {
        struct run_layout run = run_layout(shape, run_rows_for(shape, wanted));
        unsigned sector = 0;
        for (unsigned column = 0; column < run.width; column++) {
            for (unsigned row = 0; row < run_data_rows(&run, column); row++) {
                unsigned found_column, found_row;
                run_locate(&run, sector++, &found_column, &found_row);
                assert_true(found_column == column && found_row == row);
            }
        }
        assert_int_equal(sector, run_capacity(&run));
        for (unsigned stripe = 0; stripe < run.stripes; stripe++)
            check_stripe(&run, stripe, shape->rows);
    }
}

TEST(run_has_the_fewest_rows_that_hold_its_data)
{
    for_all_shapes(check_fewest_rows);
}

TEST(payload_runs_down_the_columns_and_spares_the_parity)
{
    for_all_shapes(check_places);
}

TEST(six_disks_with_one_of_parity_hold_82_percent)
{
    struct stripe_shape shape = shape_for_width(&(struct pool_shape){.parity = 1}, 6);
    assert_int_equal(shape.rows, 42);
    assert_int_equal(shape_payload_bytes(&shape, 42) * 1000 / (42 * 6 * SECTOR_BYTES), 822);
}

TEST(sector_is_found_in_its_own_run)
{
    /* These runs hold 4, 1 and 30 data sectors. */
    static const struct segment_record segment = {
        .shape = {CODE_GF8, 4, 1, 4}, .run_count = 3, .run_rows = {2, 1, 12}};
    static const unsigned expected[][3] = {{0, 0, 0}, {3, 0, 0}, {4, 2, 4}, {5, 3, 5}, {34, 3, 5}};
    struct run_layout run;
    for (size_t i = 0; i < sizeof expected / sizeof *expected; i++) {
        assert_true(run_find(&segment, expected[i][0], &run));
        assert_int_equal(run.first_row, expected[i][1]);
        assert_int_equal(run.first_sector, expected[i][2]);
    }
    assert_false(run_find(&segment, 35, &run));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(run_has_the_fewest_rows_that_hold_its_data),
        cmocka_unit_test(payload_runs_down_the_columns_and_spares_the_parity),
        cmocka_unit_test(six_disks_with_one_of_parity_hold_82_percent),
        cmocka_unit_test(sector_is_found_in_its_own_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
