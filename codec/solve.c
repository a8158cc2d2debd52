/* solve.c: works out which erased sectors the checks determine, and from what. */
#include "codec/solve.h"

#include <errno.h>
#include <string.h>

/* Equations whose first `unknowns` entries are factors of erased sectors. The rest start as the
 * identity, and so record how each equation was combined. */
struct system {
    const struct sd_algebra *algebra;
    size_t count, unknowns, width;
    struct sd_element **equations;
    struct sd_element **pivots; /* for each unknown, its equation or NULL */
};

static struct sd_element **new_matrix(struct sd_arena *arena, size_t height, size_t width)
{
    struct sd_element **rows = sd_arena_array(arena, height, sizeof(struct sd_element *));
    for (size_t i = 0; rows && i < height; i++) {
        rows[i] = sd_arena_array(arena, width, sizeof(struct sd_element));
        if (!rows[i])
            return NULL;
    }
    return rows;
}

static int system_init(struct system *system, const struct sd_algebra *algebra, size_t count,
                       size_t unknowns, struct sd_arena *arena)
{
    *system = (struct system){
        .algebra = algebra, .count = count, .unknowns = unknowns, .width = unknowns + count};
    system->equations = new_matrix(arena, count, system->width);
    system->pivots = sd_arena_array(arena, unknowns, sizeof(struct sd_element *));
    if (!system->equations || !system->pivots)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++)
        system->equations[i][unknowns + i] = SD_ONE;
    return 0;
}

static void clear_column(const struct system *system, size_t column, struct sd_element **equations,
                         size_t count)
{
    for (size_t i = 0; system->pivots[column] && i < count; i++)
        if (equations[i])
            sd_add_multiple(system->algebra, equations[i], equations[i][column],
                            system->pivots[column], system->width);
}

/* Gauss-Jordan elimination in every component at once. No single equation need have an invertible
 * entry in a column, so the pivot is a new one, pieced together from whichever equation is first
 * to be non-zero in each component. Where none is, the whole pivot stays zero. */
static int eliminate(struct system *system, struct sd_arena *arena)
{
    const struct sd_algebra *algebra = system->algebra;
    for (size_t column = 0; column < system->unknowns; column++) {
        struct sd_element *pivot = NULL;
        for (size_t i = 0; i < system->count; i++) {
            if (sd_is_zero(&system->equations[i][column]))
                continue;
            if (!pivot)
                pivot = sd_arena_array(arena, system->width, sizeof(*pivot));
            if (!pivot)
                return -ENOMEM;
            sd_add_multiple(algebra, pivot, sd_gaps(algebra, &pivot[column]), system->equations[i],
                            system->width);
        }
        if (!pivot)
            continue;
        struct sd_element inverse = sd_inverse(algebra, &pivot[column]);
        for (size_t i = 0; i < system->width; i++)
            pivot[i] = sd_product(algebra, &pivot[i], &inverse);
        system->pivots[column] = pivot;
        clear_column(system, column, system->equations, system->count);
        clear_column(system, column, system->pivots, column);
    }
    return 0;
}

int sd_solve_row(const struct sd_checks *checks, const bool *erased, struct sd_arena *arena,
                 struct sd_row_shape *out)
{
    unsigned *disks = sd_arena_array(arena, checks->n, sizeof(*disks));
    if (!disks)
        return -ENOMEM;
    unsigned count = 0;
    for (unsigned disk = 0; disk < checks->n; disk++)
        if (erased[disk])
            disks[count++] = disk;

    struct system local;
    struct sd_element **globals = new_matrix(arena, checks->s, count + checks->m);
    if (!globals || system_init(&local, &checks->algebra, checks->m, count, arena))
        return -ENOMEM;
    for (unsigned column = 0; column < count; column++) {
        const struct sd_element *factors = sd_disk_factors(checks, disks[column]);
        for (unsigned check = 0; check < checks->m; check++)
            local.equations[check][column] = factors[check];
        for (unsigned total = 0; total < checks->s; total++)
            globals[total][column] = factors[checks->m + total];
    }
    if (eliminate(&local, arena))
        return -ENOMEM;

    *out = (struct sd_row_shape){.erased = erased,
                                 .erased_count = count,
                                 .disks = disks,
                                 .pivots = local.pivots,
                                 .globals = globals,
                                 .solved = true};
    for (unsigned column = 0; column < count; column++) {
        clear_column(&local, column, globals, checks->s);
        out->solved &= local.pivots[column] && sd_is_one(&local.pivots[column][column]);
    }
    return 0;
}

/* Returns an earlier row with the same erasures, or `row` itself. The search is kept short, as a
 * miss only costs one more elimination. */
static unsigned find_twin(const bool *erased, size_t n, unsigned row)
{
    for (unsigned back = 1; back <= row && back <= 8; back++)
        if (memcmp(erased + row * n, erased + (row - back) * n, n * sizeof(*erased)) == 0)
            return row - back;
    return row;
}

/* The global checks over the erased sectors of the rows that are not solved locally. */
static int build_global_system(const struct sd_solution *solution, struct sd_arena *arena,
                               struct system *global)
{
    const struct sd_checks *checks = solution->checks;
    size_t unknowns = 0;
    for (unsigned row = 0; row < solution->row_count; row++)
        if (!solution->rows[row].shape->solved)
            unknowns += solution->rows[row].shape->erased_count;
    if (system_init(global, &checks->algebra, checks->s, unknowns, arena))
        return -ENOMEM;

    size_t first = 0;
    for (unsigned row = 0; row < solution->row_count; row++) {
        const struct sd_row_shape *shape = solution->rows[row].shape;
        if (shape->solved)
            continue;
        for (unsigned total = 0; total < checks->s; total++)
            sd_add_multiple(&checks->algebra, global->equations[total] + first,
                            sd_row_factors(checks, row)[total], shape->globals[total],
                            shape->erased_count);
        first += shape->erased_count;
    }
    return eliminate(global, arena);
}

/* One entry of what is left of `wanted`, which spans `count` unknowns from `first`, once the
 * global pivots have been taken out of it. */
static struct sd_element left_over(const struct system *global, const struct sd_element *wanted,
                                   size_t first, size_t count, size_t entry)
{
    struct sd_element sum =
        entry >= first && entry < first + count ? wanted[entry - first] : SD_ZERO;
    for (size_t i = 0; i < count; i++)
        if (global->pivots[first + i])
            sd_add_product(global->algebra, &sum, &wanted[i], &global->pivots[first + i][entry]);
    return sum;
}

/* An erased sector is its local pivot plus a remainder in the row's other erased sectors. Tells
 * whether the totals give that remainder, and if so sets their factors. */
static bool express_in_totals(const struct system *global, const struct sd_row_shape *shape,
                              size_t first, unsigned column, struct sd_element *wanted,
                              struct sd_element *factors)
{
    size_t count = shape->erased_count;
    for (size_t i = 0; i < count; i++)
        wanted[i] = shape->pivots[column] ? shape->pivots[column][i] : SD_ZERO;
    sd_add_product(global->algebra, &wanted[column], &SD_ONE, &SD_ONE);

    /* Begin with the row's own sectors, where a hopeless case shows soonest. */
    for (size_t i = 0; i < global->unknowns; i++) {
        struct sd_element rest =
            left_over(global, wanted, first, count, (first + i) % global->unknowns);
        if (!sd_is_zero(&rest))
            return false;
    }
    for (size_t total = 0; total < global->count; total++)
        factors[total] = left_over(global, wanted, first, count, global->unknowns + total);
    return true;
}

static int write_recipes(const struct sd_checks *checks, const struct system *global, size_t first,
                         struct sd_arena *arena, struct sd_row_solution *row)
{
    const struct sd_row_shape *shape = row->shape;
    struct sd_element *wanted = sd_arena_array(arena, shape->erased_count, sizeof(*wanted));
    row->recipes = sd_arena_array(arena, shape->erased_count, sizeof(*row->recipes));
    if (!wanted || !row->recipes)
        return -ENOMEM;

    struct sd_element *factors = NULL;
    for (unsigned column = 0; column < shape->erased_count; column++) {
        /* An undetermined sector leaves its array to the next. */
        if (!factors)
            factors = sd_arena_array(arena, checks->m + checks->s, sizeof(*factors));
        if (!factors)
            return -ENOMEM;
        if (!shape->solved &&
            !express_in_totals(global, shape, first, column, wanted, factors + checks->m))
            continue;
        if (shape->pivots[column])
            memcpy(factors, shape->pivots[column] + shape->erased_count,
                   checks->m * sizeof(*factors));
        row->needs_totals |= !sd_all_zero(factors + checks->m, checks->s);
        row->recipes[row->recipe_count++] = (struct sd_recipe){shape->disks[column], factors};
        factors = NULL;
    }
    return 0;
}

int sd_solve(const struct sd_checks *checks, unsigned rows, const bool *erased,
             struct sd_arena *arena, struct sd_solution *out)
{
    *out = (struct sd_solution){.checks = checks, .row_count = rows};
    out->rows = sd_arena_array(arena, rows, sizeof(*out->rows));
    if (!out->rows)
        return -ENOMEM;

    for (unsigned row = 0; row < rows; row++) {
        unsigned twin = find_twin(erased, checks->n, row);
        if (twin != row) {
            out->rows[row] = out->rows[twin];
            continue;
        }
        struct sd_row_shape *shape = sd_arena_array(arena, 1, sizeof(*shape));
        if (!shape || sd_solve_row(checks, erased + (size_t)row * checks->n, arena, shape))
            return -ENOMEM;
        out->rows[row].shape = shape;
        if (shape->solved && write_recipes(checks, NULL, 0, arena, &out->rows[row]))
            return -ENOMEM;
    }

    struct system global;
    if (build_global_system(out, arena, &global))
        return -ENOMEM;
    size_t first = 0;
    for (struct sd_row_solution *row = out->rows; row < out->rows + rows; row++) {
        if (row->shape->solved)
            continue;
        if (write_recipes(checks, &global, first, arena, row))
            return -ENOMEM;
        first += row->shape->erased_count;
        out->needs_totals |= row->needs_totals;
    }
    return 0;
}

struct sd_element sd_total_factor(const struct sd_checks *checks, const struct sd_row_shape *shape,
                                  unsigned total, unsigned disk)
{
    const struct sd_element *factors = sd_disk_factors(checks, disk);
    struct sd_element sum = factors[checks->m + total];
    for (unsigned check = 0; check < checks->m; check++)
        sd_add_product(&checks->algebra, &sum, &sd_correction(shape, total)[check],
                       &factors[check]);
    return sum;
}

bool sd_last_is_xor(const struct sd_checks *checks, const struct sd_row_solution *row)
{
    return row->recipe_count > 0 && row->recipe_count == row->shape->erased_count &&
           sd_first_check_is_xor(checks);
}
