/* field_program.c: runs a solution over a field, as one small matrix product for each row.
 *
 * Syndromes are never formed: they are multiplied out into factors of the surviving sectors, so a
 * single pass over a row yields its erased sectors and its share of the totals. */
#include "codec/field.h"
#include "codec/program.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    /* Long sectors are taken a slice at a time, so that the totals stay in the nearest cache. */
    SLICE_BYTES = 4096,
    NO_SLOT = UINT16_MAX
};

/* A slot below n is a sector of the step's row, and slot n + t is total t. */
struct step {
    struct step *next;
    unsigned row;
    unsigned input_count, output_count, stored_count;
    uint16_t *inputs;
    uint16_t outputs[SD_KERNEL_OUTPUTS];
    uint16_t xor_output;
    uint32_t *factors;
};

struct sd_field_program {
    const struct sd_checks *checks;
    unsigned total_count;
    struct step *first, **end;
};

/* One visit to a row: it stores `stored` erased sectors, then adds to `added` totals. */
struct visit {
    unsigned row;
    unsigned stored, added;
    bool reads_totals, last_is_xor;
};

static uint32_t factor_of(const struct sd_solution *solution, const struct visit *visit,
                          unsigned output, unsigned slot)
{
    const struct sd_checks *checks = solution->checks;
    const struct sd_row_solution *row = &solution->rows[visit->row];
    struct sd_element factor;
    if (output >= visit->stored) {
        unsigned total = output - visit->stored;
        factor = sd_total_factor(checks, row->shape, total, slot);
        factor = sd_product(&checks->algebra, &factor, &sd_row_factors(checks, visit->row)[total]);
    } else if (slot >= checks->n) {
        factor = row->recipes[output].factors[checks->m + slot - checks->n];
    } else {
        factor = sd_dot(&checks->algebra, row->recipes[output].factors,
                        sd_disk_factors(checks, slot), checks->m);
    }
    return (uint32_t)factor.words[0];
}

/* Adds the step that yields as many of a visit's outputs, from `first` on, as a kernel takes. */
static bool add_step(struct sd_field_program *program, const struct sd_solution *solution,
                     const struct visit *visit, unsigned first, struct sd_arena *arena)
{
    const struct sd_row_solution *row = &solution->rows[visit->row];
    unsigned n = program->checks->n;
    unsigned slots = n + (visit->reads_totals ? program->total_count : 0);
    unsigned left = visit->stored + visit->added - first;
    unsigned count = left < SD_KERNEL_OUTPUTS ? left : SD_KERNEL_OUTPUTS;

    struct step *step = sd_arena_array(arena, 1, sizeof(*step));
    uint16_t *inputs = sd_arena_array(arena, slots, sizeof(*inputs));
    uint32_t *factors = sd_arena_array(arena, (size_t)slots * count, sizeof(*factors));
    if (!step || !inputs || !factors)
        return false;
    *step = (struct step){
        .row = visit->row, .output_count = count, .inputs = inputs, .factors = factors};

    step->xor_output =
        visit->last_is_xor && first == 0 ? (uint16_t)row->recipes[visit->stored].disk : NO_SLOT;
    for (unsigned output = first; output < first + count; output++) {
        bool stored = output < visit->stored;
        step->stored_count += stored;
        step->outputs[output - first] =
            (uint16_t)(stored ? row->recipes[output].disk : n + output - visit->stored);
    }
    for (unsigned slot = 0; slot < slots; slot++) {
        if (slot < n && row->shape->erased[slot])
            continue;
        inputs[step->input_count++] = (uint16_t)slot;
        for (unsigned output = first; output < first + count; output++)
            *factors++ = factor_of(solution, visit, output, slot);
    }
    *program->end = step;
    program->end = &step->next;
    return true;
}

static bool add_visit(struct sd_field_program *program, const struct sd_solution *solution,
                      const struct visit *visit, struct sd_arena *arena)
{
    unsigned outputs = visit->stored + visit->added;
    for (unsigned first = 0; first < outputs || (first == 0 && visit->last_is_xor);
         first += SD_KERNEL_OUTPUTS)
        if (!add_step(program, solution, visit, first, arena))
            return false;
    return true;
}

struct sd_field_program *sd_field_compile(const struct sd_solution *solution,
                                          struct sd_arena *arena)
{
    struct sd_field_program *program = sd_arena_array(arena, 1, sizeof(*program));
    if (!program)
        return NULL;
    program->checks = solution->checks;
    program->total_count = solution->needs_totals ? solution->checks->s : 0;
    program->end = &program->first;

    for (unsigned index = 0; index < solution->row_count; index++) {
        const struct sd_row_solution *row = &solution->rows[index];
        struct visit visit = {.row = index, .added = program->total_count};
        if (!row->needs_totals) {
            visit.last_is_xor =
                sd_last_is_xor(solution->checks, row) && row->recipe_count <= SD_KERNEL_OUTPUTS + 1;
            visit.stored = row->recipe_count - visit.last_is_xor;
        }
        if (!add_visit(program, solution, &visit, arena))
            return NULL;
    }
    for (unsigned index = solution->row_count; index-- > 0;) {
        const struct sd_row_solution *row = &solution->rows[index];
        struct visit visit = {.row = index, .stored = row->recipe_count, .reads_totals = true};
        if (row->needs_totals && !add_visit(program, solution, &visit, arena))
            return NULL;
    }
    return program;
}

struct slice {
    const struct sd_stripe *stripe;
    unsigned n;
    size_t offset, bytes;
    uint8_t *totals;
    size_t total_stride;
};

static uint8_t *locate(const struct slice *slice, unsigned row, unsigned slot)
{
    if (slot >= slice->n)
        return slice->totals + (slot - slice->n) * slice->total_stride;
    return slice->stripe->sectors[(row - slice->stripe->first_row) * slice->n + slot] +
           slice->offset;
}

static void run_step(const struct step *step, struct sd_field *field,
                     const struct sd_kernel *kernel, const struct slice *slice)
{
    const uint8_t *inputs[SD_MAX_N + SD_MAX_S];
    const uint8_t *next_inputs[SD_MAX_N + SD_MAX_S];
    struct sd_combination job = {.tables = sd_field_tables(field),
                                 .factors = step->factors,
                                 .inputs = inputs,
                                 .next_inputs = next_inputs,
                                 .input_count = step->input_count,
                                 .output_count = step->output_count,
                                 .stored_count = step->stored_count};
    unsigned next_row = step->next && step->next->row > step->row ? step->next->row : step->row;
    for (unsigned i = 0; i < step->input_count; i++) {
        inputs[i] = locate(slice, step->row, step->inputs[i]);
        next_inputs[i] = locate(slice, next_row, step->inputs[i]);
    }
    for (unsigned i = 0; i < step->output_count; i++)
        job.outputs[i] = locate(slice, step->row, step->outputs[i]);
    if (step->xor_output != NO_SLOT)
        job.xor_output = locate(slice, step->row, step->xor_output);

    if (job.tables && kernel->combine)
        kernel->combine(&job, slice->bytes);
    else
        sd_field_combine(field, &job, slice->bytes);
}

int sd_field_run(const struct sd_field_program *program, const struct sd_kernel *kernel,
                 const struct sd_stripe *stripe)
{
    const struct sd_algebra *algebra = &program->checks->algebra;
    if (stripe->bytes % ((algebra->w + 7) / 8))
        return -EINVAL;

    /* The last slice takes the remainder with it, so it may be nearly twice as long. */
    size_t longest = stripe->bytes < 2 * SLICE_BYTES ? stripe->bytes : 2 * SLICE_BYTES;
    struct slice slice = {.stripe = stripe,
                          .n = program->checks->n,
                          .total_stride = sd_round_up(longest, SD_LINE_BYTES)};
    size_t totals_bytes = program->total_count * slice.total_stride;
    uint8_t *memory = malloc(totals_bytes + SD_LINE_BYTES);
    if (!memory)
        return -ENOMEM;
    slice.totals = sd_align(memory);

    for (; slice.offset < stripe->bytes; slice.offset += slice.bytes) {
        size_t left = stripe->bytes - slice.offset;
        slice.bytes = left < 2 * SLICE_BYTES ? left : SLICE_BYTES;
        memset(slice.totals, 0, totals_bytes);
        for (const struct step *step = program->first; step; step = step->next)
            if (step->row >= stripe->first_row)
                run_step(step, algebra->field, kernel, &slice);
    }
    free(memory);
    return 0;
}
