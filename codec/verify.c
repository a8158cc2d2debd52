/* verify.c: decides whether a code is SD.
 *
 * Once m disks are eliminated from the local checks, each other sector is a column of s entries in
 * the global checks, and any s such columns must be independent. Moving a pattern up or down only
 * scales those checks, so a height needs to test just the patterns that touch both its first row
 * and its last: every other pattern is one of a lower height.
 *
 * Given coefficients may leave m disks undetermined by the local checks. That is fatal once a row
 * can be left with no other erasure, but the very lowest height must then be solved in full. */
#include "codec/verify.h"

#include "codec/solve.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    STEPS_PER_REPORT = 1 << 16
};

struct tester {
    struct sd_checks checks;
    unsigned width; /* surviving disks; "places" number their sectors in row order */
    unsigned rows;
    struct sd_verdict *verdict;
    int error;

    bool *erased;    /* the chosen disks */
    bool rows_solve; /* the local checks determine them */
    unsigned *survivors;
    struct sd_element *columns; /* [survivor][s], before the row's factors */
    /* At depth d, s - d combinations of the global checks that are zero on the d places chosen. */
    struct sd_element *combinations; /* [depth][s][s] */
    unsigned *chosen;

    const struct sd_stage *stage;
    double steps, total_steps;
    unsigned steps_unreported;
};

static long double choose(long double from, unsigned count)
{
    long double ways = 1;
    for (unsigned i = 0; i < count; i++)
        ways = from > i ? ways * (from - i) / (i + 1) : 0;
    return ways;
}

long double sd_pattern_count(const struct sd_params *params)
{
    return choose(params->n, params->m) * choose(params->r * (params->n - params->m), params->s);
}

unsigned sd_fewest_rows(const struct sd_params *params)
{
    return params->s ? (params->s - 1) / (params->n - params->m) + 1 : 1;
}

/* With fewer than two sectors, no pattern touches two rows, and a spare row is all that is new. */
static unsigned last_height(const struct sd_params *params)
{
    return params->s < 2 && params->s < params->r ? params->s + 1 : params->r;
}

/* For each choice of disks: the patterns that touch row 0. */
static long double tested_patterns(const struct sd_params *params)
{
    unsigned width = params->n - params->m;
    return choose(params->r * width, params->s) - choose((params->r - 1) * width, params->s);
}

long double sd_verify_cost(const struct sd_params *params)
{
    long double m = params->m;
    long double s = params->s;
    long double set_up = 20 + 3 * m * m * (m + s) + params->n * (m + 1) * (s + 1);
    /* The search tree has more inner nodes than leaves when s is most of the places. */
    long double inner = 2 * s * s * s / (params->r * (params->n - m) - s + 1);
    long double cost = choose(params->n, params->m) *
                       (last_height(params) * set_up + tested_patterns(params) * (2 * s + inner));
    return params->p ? cost * (10 + params->p / 4.0L) : cost;
}

static void count_step(struct tester *tester)
{
    const struct sd_stage *stage = tester->stage;
    if (++tester->steps_unreported * (tester->checks.algebra.p + 1) < STEPS_PER_REPORT)
        return;
    tester->steps += tester->steps_unreported;
    tester->steps_unreported = 0;
    if (stage->progress)
        stage->progress->report(stage->progress->context,
                                stage->start + stage->length * tester->steps / tester->total_steps);
}

/* Chooses one more place. Returns false if its column depends on those chosen before. */
static bool take_place(struct tester *tester, unsigned depth, unsigned place)
{
    const struct sd_algebra *algebra = &tester->checks.algebra;
    size_t s = tester->checks.s;
    size_t count = s - depth;
    const struct sd_element *current = tester->combinations + depth * s * s;
    const struct sd_element *scales = sd_row_factors(&tester->checks, place / tester->width);
    tester->chosen[depth] = place;

    struct sd_element column[SD_MAX_S];
    struct sd_element values[SD_MAX_S];
    for (size_t i = 0; i < s; i++)
        column[i] =
            sd_product(algebra, &scales[i], &tester->columns[place % tester->width * s + i]);
    values[0] = sd_dot(algebra, current, column, s);
    if (count <= 1) {
        count_step(tester);
        return sd_is_invertible(algebra, &values[0]);
    }

    /* Adding other combinations to the first fills the gaps in its value, and loses nothing. */
    struct sd_element pivot[SD_MAX_S];
    memcpy(pivot, current, s * sizeof(*pivot));
    struct sd_element gaps = sd_gaps(algebra, &values[0]);
    for (size_t i = 1; i < count; i++) {
        values[i] = sd_dot(algebra, current + i * s, column, s);
        if (sd_is_zero(&gaps))
            continue;
        sd_add_multiple(algebra, pivot, gaps, current + i * s, s);
        sd_add_product(algebra, &values[0], &gaps, &values[i]);
        gaps = sd_gaps(algebra, &values[0]);
    }
    struct sd_element *next = tester->combinations + (depth + 1) * s * s;
    memset(next, 0, (count - 1) * s * sizeof(*next));
    for (size_t i = 1; i < count; i++, next += s) {
        sd_add_multiple(algebra, next, values[0], current + i * s, s);
        sd_add_multiple(algebra, next, values[i], pivot, s);
    }
    return sd_is_zero(&gaps);
}

static unsigned sector_of(const struct tester *tester, unsigned place)
{
    assert(tester->width > 0);
    return place / tester->width * tester->checks.n + tester->survivors[place % tester->width];
}

static bool solves_in_full(struct tester *tester)
{
    const struct sd_checks *checks = &tester->checks;
    struct sd_arena arena = {0};
    struct sd_solution solution;
    bool *erased = sd_arena_array(&arena, (size_t)tester->rows * checks->n, sizeof(*erased));
    for (unsigned sector = 0; erased && sector < tester->rows * checks->n; sector++)
        erased[sector] = tester->erased[sector % checks->n];
    for (unsigned i = 0; erased && i < checks->s; i++)
        erased[sector_of(tester, tester->chosen[i])] = true;
    tester->error = erased ? sd_solve(checks, tester->rows, erased, &arena, &solution) : -ENOMEM;

    bool solves = erased && !tester->error;
    for (unsigned row = 0; solves && row < tester->rows; row++)
        solves = solution.rows[row].recipe_count == solution.rows[row].shape->erased_count;
    sd_arena_free(&arena);
    return solves;
}

/* A pattern is chosen as its first place, its last place, then those between in ascending order.
 * A dependent choice makes every deeper one fail too, so a failure leaves `chosen` complete. */
static bool patterns_hold(struct tester *tester, unsigned depth, bool independent)
{
    unsigned s = tester->checks.s;
    if (depth == s)
        return tester->rows_solve ? independent : solves_in_full(tester);
    const unsigned *chosen = tester->chosen;
    unsigned places = tester->rows * tester->width;
    unsigned from = 0;
    unsigned to = tester->width;
    if (depth == 1) {
        from = places - tester->width;
        from = from > chosen[0] + s - 1 ? from : chosen[0] + s - 1;
        to = places;
    } else if (depth > 1) {
        from = chosen[depth == 2 ? 0 : depth - 1] + 1;
        to = chosen[1] - (s - 1 - depth);
    }
    for (unsigned place = from; place < to; place++)
        if (!patterns_hold(tester, depth + 1, take_place(tester, depth, place) && independent))
            return false;
    return true;
}

/* Sets verdict->is_sd for the patterns of this height on verdict->disks. */
static int test_disks(struct tester *tester)
{
    const struct sd_checks *checks = &tester->checks;
    struct sd_verdict *verdict = tester->verdict;
    memset(tester->erased, false, checks->n * sizeof(bool));
    for (unsigned i = 0; i < checks->m; i++)
        tester->erased[verdict->disks[i]] = true;

    struct sd_arena arena = {0};
    struct sd_row_shape shape;
    int error = sd_solve_row(checks, tester->erased, &arena, &shape);
    for (unsigned disk = 0, survivor = 0; !error && disk < checks->n; disk++) {
        if (tester->erased[disk])
            continue;
        for (unsigned total = 0; total < checks->s; total++)
            tester->columns[survivor * checks->s + total] =
                sd_total_factor(checks, &shape, total, disk);
        tester->survivors[survivor++] = disk;
    }
    count_step(tester);
    tester->rows_solve = !error && shape.solved;
    sd_arena_free(&arena);
    if (error)
        return error;

    if (!tester->rows_solve && (tester->rows - 1) * tester->width >= checks->s) {
        /* The first s places leave the last row with no help. */
        verdict->is_sd = false;
        for (unsigned i = 0; i < checks->s; i++)
            tester->chosen[i] = i;
    } else if (checks->s < 2 && tester->rows > 1) {
        /* No pattern of fewer than two places touches both the first row and the last. */
        verdict->is_sd = true;
    } else {
        bool independent = true; /* as nothing is chosen yet */
        verdict->is_sd = patterns_hold(tester, 0, independent);
    }
    return tester->error;
}

static int compare_numbers(const void *a, const void *b)
{
    return (int)*(const unsigned *)a - (int)*(const unsigned *)b;
}

static bool next_disks(unsigned *disks, unsigned m, unsigned n)
{
    unsigned moving = m;
    while (moving > 0 && disks[moving - 1] == n - m + moving - 1)
        moving--;
    if (moving == 0)
        return false;
    disks[moving - 1]++;
    for (; moving < m; moving++)
        disks[moving] = disks[moving - 1] + 1;
    return true;
}

static int test_height(struct tester *tester)
{
    const struct sd_checks *checks = &tester->checks;
    struct sd_verdict *verdict = tester->verdict;
    for (unsigned i = 0; i < checks->m; i++)
        verdict->disks[i] = i;
    int error;
    do
        error = test_disks(tester);
    while (!error && verdict->is_sd && next_disks(verdict->disks, checks->m, checks->n));

    for (unsigned i = 0; !error && !verdict->is_sd && i < checks->s; i++)
        verdict->sectors[i] = sector_of(tester, tester->chosen[i]);
    if (!error && !verdict->is_sd)
        qsort(verdict->sectors, checks->s, sizeof(*verdict->sectors), compare_numbers);
    return error;
}

static int tester_init(struct tester *tester, const struct sd_params *params,
                       struct sd_arena *arena)
{
    int error = sd_checks_init(&tester->checks, params, arena);
    if (error)
        return error;
    size_t s = params->s;
    tester->width = params->n - params->m;
    tester->total_steps =
        (double)(choose(params->n, params->m) * (last_height(params) + tested_patterns(params)));
    tester->erased = sd_arena_array(arena, params->n, sizeof(bool));
    tester->survivors = sd_arena_array(arena, tester->width, sizeof(unsigned));
    tester->columns = sd_arena_array(arena, tester->width * s, sizeof(struct sd_element));
    tester->combinations = sd_arena_array(arena, s * s * s, sizeof(struct sd_element));
    tester->chosen = sd_arena_array(arena, s, sizeof(unsigned));
    if (!tester->erased || !tester->survivors || !tester->columns || !tester->combinations ||
        !tester->chosen)
        return -ENOMEM;
    for (size_t i = 0; i < s; i++)
        tester->combinations[i * s + i] = SD_ONE;
    return 0;
}

int sd_climb(const struct sd_params *params, const struct sd_stage *stage, unsigned *sd_rows,
             struct sd_verdict *verdict)
{
    struct sd_arena arena = {0};
    struct tester tester = {.verdict = verdict, .stage = stage};
    *sd_rows = 0;
    int error = tester_init(&tester, params, &arena);
    for (tester.rows = error ? 0 : sd_fewest_rows(params); !error; tester.rows++) {
        error = test_height(&tester);
        if (error || !verdict->is_sd)
            break;
        *sd_rows = tester.rows == last_height(params) ? params->r : tester.rows;
        if (*sd_rows == params->r)
            break;
    }
    sd_arena_free(&arena);
    return error;
}

int sd_verify(const struct sd_params *params, const struct sd_progress *progress,
              struct sd_verdict *out)
{
    unsigned sd_rows;
    *out = (struct sd_verdict){0};
    return sd_climb(params, &(struct sd_stage){progress, 0, 1}, &sd_rows, out);
}
