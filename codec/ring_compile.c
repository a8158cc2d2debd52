/* ring_compile.c: turns a solution over the ring into rotations, XORs and running XORs.
 *
 * Multiplying a buffer by an element costs one rotated XOR for each of its ones, and an inverse
 * has about p / 2. But the construction's determinants are products of binomials 1 + x^d, and
 * dividing by one is a single running XOR. So a recipe is written as a light numerator over such
 * binomials where that is cheaper. The guess at the binomials affects speed, never the result. */
#include "codec/ring_program.h"

#include <string.h>

enum {
    DIVISION_COST = 4 /* in rotated XORs */
};

struct compiler {
    const struct sd_solution *solution;
    const struct sd_checks *checks;
    struct sd_arena *arena;
    unsigned slot_count, most_terms;
    struct sd_element *factors; /* of each slot, in the sum being written */
    struct sd_element *trial;   /* m + s */
    /* The latest sums that recover a row, for later rows with the same recipes. */
    const struct sd_recipe *cached_recipes;
    const struct sd_ring_sum *cached_sums;
};

static unsigned count_terms(const struct sd_element *factors, unsigned count)
{
    unsigned terms = 0;
    for (unsigned i = 0; i < count; i++)
        terms += sd_weight(&factors[i]);
    return terms;
}

/* Moves the compiler's factors into a sum, and leaves them zero for the next. */
static bool take_terms(struct compiler *compiler, unsigned target, struct sd_ring_sum *sum)
{
    sum->target = target;
    sum->term_count = 0;
    sum->terms = sd_arena_array(
        compiler->arena, count_terms(compiler->factors, compiler->slot_count), sizeof(*sum->terms));
    if (!sum->terms)
        return false;
    for (unsigned slot = 0; slot < compiler->slot_count; slot++) {
        struct sd_element *factor = &compiler->factors[slot];
        for (int bit = sd_next_bit(factor, 0); bit >= 0;
             bit = sd_next_bit(factor, (unsigned)bit + 1))
            sum->terms[sum->term_count++] = (struct sd_ring_term){(uint16_t)slot, (uint16_t)bit};
        *factor = SD_ZERO;
    }
    if (sum->term_count > compiler->most_terms)
        compiler->most_terms = sum->term_count;
    return true;
}

static void multiply_by_binomial(const struct sd_algebra *algebra, struct sd_element *factors,
                                 unsigned count, unsigned exponent)
{
    sd_add_multiple(algebra, factors, sd_monomial(exponent), factors, count);
}

/* Two rows that share the totals have one more binomial in their determinant. Returns the exponent
 * that lightens the trial most, or 0. */
static unsigned find_shared_divisor(const struct compiler *compiler)
{
    const struct sd_checks *checks = compiler->checks;
    const struct sd_element *of_totals = compiler->trial + checks->m;
    unsigned best = 0;
    unsigned best_cost = count_terms(of_totals, checks->s);
    for (unsigned exponent = 1; exponent <= checks->algebra.p / 2; exponent++) {
        unsigned cost = DIVISION_COST;
        for (unsigned total = 0; total < checks->s && cost < best_cost; total++) {
            struct sd_element factor = of_totals[total];
            multiply_by_binomial(&checks->algebra, &factor, 1, exponent);
            cost += sd_weight(&factor);
        }
        if (cost < best_cost) {
            best = exponent;
            best_cost = cost;
        }
    }
    return best;
}

/* Rotation keeps the XOR of a buffer's packets. If the local checks only rotate, all syndromes have
 * the same one, and it cancels from an even number of them. */
static bool is_even(const struct sd_checks *checks, const struct sd_element *factors)
{
    return count_terms(sd_disk_factors(checks, 1), checks->m) == checks->m &&
           sd_all_zero(factors + checks->m, checks->s) && count_terms(factors, checks->m) % 2 == 0;
}

static bool write_recipe(struct compiler *compiler, const struct sd_row_shape *shape,
                         const struct sd_recipe *recipe, struct sd_ring_sum *sum)
{
    const struct sd_algebra *algebra = &compiler->checks->algebra;
    unsigned count = compiler->checks->m + compiler->checks->s;
    sum->divisors = sd_arena_array(compiler->arena, shape->erased_count, sizeof(*sum->divisors));
    if (!sum->divisors)
        return false;

    /* A Vandermonde system divides by the difference to each other erased disk. */
    unsigned divisors = 0;
    memcpy(compiler->trial, recipe->factors, count * sizeof(*compiler->trial));
    for (unsigned i = 0; i < shape->erased_count; i++) {
        unsigned other = shape->disks[i];
        unsigned distance = other > recipe->disk ? other - recipe->disk : recipe->disk - other;
        if (distance % algebra->p) {
            sum->divisors[divisors] = (uint16_t)(distance % algebra->p);
            multiply_by_binomial(algebra, compiler->trial, count, sum->divisors[divisors++]);
        }
    }
    unsigned shared = find_shared_divisor(compiler);
    if (shared) {
        sum->divisors[divisors++] = (uint16_t)shared;
        multiply_by_binomial(algebra, compiler->trial, count, shared);
    }

    bool divide = count_terms(compiler->trial, count) + divisors * DIVISION_COST <
                  count_terms(recipe->factors, count);
    sum->divisor_count = divide ? divisors : 0;
    memcpy(compiler->factors + compiler->checks->n, divide ? compiler->trial : recipe->factors,
           count * sizeof(*compiler->factors));
    sum->is_even = is_even(compiler->checks, compiler->factors + compiler->checks->n);
    return take_terms(compiler, recipe->disk, sum);
}

static bool write_recoveries(struct compiler *compiler, const struct sd_row_solution *row,
                             struct sd_ring_sum *sums)
{
    if (compiler->cached_sums && row->recipes == compiler->cached_recipes) {
        memcpy(sums, compiler->cached_sums, row->recipe_count * sizeof(*sums));
        return true;
    }
    compiler->cached_recipes = row->recipes;
    compiler->cached_sums = sums;

    unsigned hard = row->recipe_count - sd_last_is_xor(compiler->checks, row);
    for (unsigned i = 0; i < hard; i++)
        if (!write_recipe(compiler, row->shape, &row->recipes[i], &sums[i]))
            return false;
    if (hard == row->recipe_count)
        return true;
    compiler->factors[compiler->checks->n] = SD_ONE;
    for (unsigned i = 0; i < hard; i++)
        compiler->factors[row->recipes[i].disk] = SD_ONE;
    return take_terms(compiler, row->recipes[hard].disk, &sums[hard]);
}

/* Adds a check, times `scale`, over the sectors that are not marked in `absent`, if that is given.
 */
static void add_check(struct compiler *compiler, const bool *absent, unsigned check,
                      const struct sd_element *scale)
{
    const struct sd_checks *checks = compiler->checks;
    for (unsigned disk = 0; disk < checks->n; disk++)
        if (!absent || !absent[disk])
            sd_add_product(&checks->algebra, &compiler->factors[disk], scale,
                           &sd_disk_factors(checks, disk)[check]);
}

static bool write_total(struct compiler *compiler, unsigned row, unsigned total,
                        struct sd_ring_sum *sum)
{
    const struct sd_checks *checks = compiler->checks;
    const struct sd_row_shape *shape = compiler->solution->rows[row].shape;
    const struct sd_element *scale = &sd_row_factors(checks, row)[total];
    unsigned slot = checks->n + checks->m + total;
    /* The sectors just recovered make fewer terms than the correction that stands for them. */
    add_check(compiler, shape->solved ? NULL : shape->erased, checks->m + total, scale);
    if (!shape->solved)
        sd_add_multiple(&checks->algebra, compiler->factors + checks->n, *scale,
                        sd_correction(shape, total), checks->m);
    compiler->factors[slot] = SD_ONE;
    return take_terms(compiler, slot, sum);
}

/* Spells a syndrome out inside a sum, in place of the terms that read it. */
static bool substitute_syndrome(struct compiler *compiler, const bool *erased, unsigned check,
                                struct sd_ring_sum *sum)
{
    for (const struct sd_ring_term *term = sum->terms; term < sum->terms + sum->term_count;
         term++) {
        struct sd_element power = sd_monomial(term->exponent);
        if (term->slot == compiler->checks->n + check)
            add_check(compiler, erased, check, &power);
        else
            sd_add_product(&compiler->checks->algebra, &compiler->factors[term->slot], &power,
                           &SD_ONE);
    }
    return take_terms(compiler, sum->target, sum);
}

/* Puts a syndrome in front of the visit's sums, unless one term alone reads it, or none. */
static bool provide_syndrome(struct compiler *compiler, struct sd_ring_visit *visit, unsigned check)
{
    const bool *erased = compiler->solution->rows[visit->row].shape->erased;
    unsigned slot = compiler->checks->n + check;
    unsigned reads = 0;
    struct sd_ring_sum *reader = NULL;
    for (struct sd_ring_sum *sum = visit->sums; sum < visit->sums + visit->sum_count; sum++) {
        for (unsigned term = 0; term < sum->term_count; term++) {
            if (sum->terms[term].slot == slot) {
                reads++;
                reader = sum;
            }
        }
    }
    if (reads <= 1)
        return !reader || substitute_syndrome(compiler, erased, check, reader);
    add_check(compiler, erased, check, &SD_ONE);
    visit->sum_count++;
    return take_terms(compiler, slot, --visit->sums);
}

static bool add_visit(struct compiler *compiler, struct sd_ring_program *program, unsigned index,
                      bool recovers, unsigned totals)
{
    const struct sd_checks *checks = compiler->checks;
    const struct sd_row_solution *row = &compiler->solution->rows[index];
    unsigned recoveries = recovers ? row->recipe_count : 0;
    if (recoveries + totals == 0)
        return true;
    struct sd_ring_sum *sums =
        sd_arena_array(compiler->arena, checks->m + recoveries + totals, sizeof(*sums));
    if (!sums)
        return false;

    struct sd_ring_visit *visit = &program->visits[program->visit_count++];
    *visit = (struct sd_ring_visit){index, recoveries + totals, sums + checks->m};
    if (recoveries && !write_recoveries(compiler, row, visit->sums))
        return false;
    for (unsigned total = 0; total < totals; total++)
        if (!write_total(compiler, index, total, &visit->sums[recoveries + total]))
            return false;

    for (unsigned check = checks->m; check-- > 0;)
        if (!provide_syndrome(compiler, visit, check))
            return false;
    return true;
}

struct sd_ring_program *sd_ring_compile(const struct sd_solution *solution, struct sd_arena *arena)
{
    const struct sd_checks *checks = solution->checks;
    struct compiler compiler = {.solution = solution,
                                .checks = checks,
                                .arena = arena,
                                .slot_count = checks->n + checks->m + checks->s};
    compiler.factors = sd_arena_array(arena, compiler.slot_count, sizeof(struct sd_element));
    compiler.trial = sd_arena_array(arena, checks->m + checks->s, sizeof(struct sd_element));
    struct sd_ring_visit *visits = sd_arena_array(arena, 2 * solution->row_count, sizeof(*visits));
    struct sd_ring_program *program = sd_arena_array(arena, 1, sizeof(*program));
    if (!compiler.factors || !compiler.trial || !visits || !program)
        return NULL;
    *program = (struct sd_ring_program){checks, solution->needs_totals, 0, 0, visits};

    unsigned totals = solution->needs_totals ? checks->s : 0;
    for (unsigned row = 0; row < solution->row_count; row++)
        if (!add_visit(&compiler, program, row, !solution->rows[row].needs_totals, totals))
            return NULL;
    for (unsigned row = solution->row_count; row-- > 0;)
        if (solution->rows[row].needs_totals && !add_visit(&compiler, program, row, true, 0))
            return NULL;
    program->most_terms = compiler.most_terms;
    return program;
}
