/* code.c: codes and plans. Encoding is the plan that recovers the parity sectors. */
#include "codec/program.h"

#include <errno.h>
#include <stdlib.h>

struct sd_plan {
    struct sd_arena arena;
    const struct sd_code *code;
    unsigned sector_count;
    bool *known;
    /* One of the two is set. */
    struct sd_field_program *field_program;
    struct sd_ring_program *ring_program;
};

struct sd_code {
    struct sd_arena arena;
    struct sd_checks checks;
    const struct sd_kernel *kernel;
    struct sd_plan *encoder;
};

static int fill_plan(struct sd_plan *plan, const bool *erased, const struct sd_solution *solution)
{
    const struct sd_checks *checks = solution->checks;
    plan->sector_count = solution->row_count * checks->n;
    plan->known = sd_arena_array(&plan->arena, plan->sector_count, sizeof(*plan->known));
    if (!plan->known)
        return -ENOMEM;
    for (unsigned sector = 0; sector < plan->sector_count; sector++)
        plan->known[sector] = !erased[sector];
    for (unsigned row = 0; row < solution->row_count; row++)
        for (unsigned i = 0; i < solution->rows[row].recipe_count; i++)
            plan->known[row * checks->n + solution->rows[row].recipes[i].disk] = true;

    if (checks->algebra.field)
        plan->field_program = sd_field_compile(solution, &plan->arena);
    else
        plan->ring_program = sd_ring_compile(solution, &plan->arena);
    return plan->field_program || plan->ring_program ? 0 : -ENOMEM;
}

int sd_plan_new(const struct sd_code *code, unsigned rows, const bool *erased, struct sd_plan **out)
{
    *out = NULL;
    if (rows < 1 || rows > code->checks.r)
        return -EINVAL;
    struct sd_plan *plan = calloc(1, sizeof(*plan));
    if (!plan)
        return -ENOMEM;
    plan->code = code;

    struct sd_arena working = {0};
    struct sd_solution solution;
    int error = sd_solve(&code->checks, rows, erased, &working, &solution);
    if (!error)
        error = fill_plan(plan, erased, &solution);
    sd_arena_free(&working);
    if (error)
        sd_plan_free(plan);
    else
        *out = plan;
    return error;
}

void sd_plan_free(struct sd_plan *plan)
{
    if (plan)
        sd_arena_free(&plan->arena);
    free(plan);
}

bool sd_plan_knows(const struct sd_plan *plan, unsigned sector)
{
    return sector < plan->sector_count && plan->known[sector];
}

static int run(const struct sd_plan *plan, const struct sd_stripe *stripe)
{
    if (plan->field_program)
        return sd_field_run(plan->field_program, plan->code->kernel, stripe);
    return sd_ring_run(plan->ring_program, plan->code->kernel, stripe);
}

int sd_decode(const struct sd_plan *plan, uint8_t *const *sectors, size_t bytes)
{
    return run(plan, &(struct sd_stripe){sectors, bytes, 0});
}

int sd_encode(const struct sd_code *code, unsigned rows, uint8_t *const *sectors, size_t bytes)
{
    const struct sd_checks *checks = &code->checks;
    if (rows < 1 || rows > checks->r || rows * (checks->n - checks->m) < checks->s)
        return -EINVAL;
    /* The last rows of a stripe form the same code as the first, so one plan fits every height. */
    return run(code->encoder, &(struct sd_stripe){sectors, bytes, checks->r - rows});
}

static int plan_encoder(struct sd_code *code)
{
    const struct sd_checks *checks = &code->checks;
    unsigned sector_count = checks->r * checks->n;
    bool *parity = sd_arena_array(&code->arena, sector_count, sizeof(*parity));
    if (!parity)
        return -ENOMEM;
    for (unsigned sector = sector_count, globals = 0; sector-- > 0;)
        parity[sector] = sector % checks->n >= checks->n - checks->m || globals++ < checks->s;

    int error = sd_plan_new(code, checks->r, parity, &code->encoder);
    for (unsigned sector = 0; !error && sector < sector_count; sector++)
        if (!sd_plan_knows(code->encoder, sector))
            error = -EINVAL;
    return error;
}

int sd_code_new(const struct sd_params *params, struct sd_code **out)
{
    *out = NULL;
    if (!params->coefficients && !params->past_order &&
        (uint64_t)params->r * params->n > sd_order(params))
        return -EINVAL;
    const struct sd_kernel *kernel = sd_kernel_find(params->kernel);
    if (!kernel)
        return -ENOTSUP;
    struct sd_code *code = calloc(1, sizeof(*code));
    if (!code)
        return -ENOMEM;
    code->kernel = kernel;

    int error = sd_checks_init(&code->checks, params, &code->arena);
    if (!error)
        error = plan_encoder(code);
    if (error)
        sd_code_free(code);
    else
        *out = code;
    return error;
}

void sd_code_free(struct sd_code *code)
{
    if (code) {
        sd_plan_free(code->encoder);
        sd_arena_free(&code->arena);
    }
    free(code);
}

const char *sd_code_kernel(const struct sd_code *code)
{
    return code->kernel->name;
}
