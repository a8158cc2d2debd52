/* main.c: sdfs-code, which prints, verifies and searches for SD codes. */
#include "tools/code/arguments.h"
#include "tools/code/progress.h"

#include <errno.h>
#include <inttypes.h>
#include <jansson.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* In the units of sd_verify_cost: some minutes of one core. */
#define MOST_COST 2e10L
/* Up to here a count is exact, in long double and for every reader of JSON. */
#define MOST_EXACT 9007199254740992.0L
#define MOST_MATRIX_ENTRIES 1e9

static void print_json(json_t *value)
{
    if (!value)
        give_up("out of memory");
    if (json_dumpf(value, stdout, 0) || putchar('\n') == EOF)
        give_up("cannot write to standard output: %s", strerror(errno));
    json_decref(value);
}

static void append(json_t *array, json_t *value)
{
    if (json_array_append_new(array, value))
        give_up("out of memory");
}

static int print_matrix(const struct arguments *arguments)
{
    const struct sd_params *params = &arguments->params;
    unsigned height = params->m * params->r + params->s;
    unsigned width = params->n * params->r;
    if ((double)height * width > MOST_MATRIX_ENTRIES && !arguments->force)
        give_up("the matrix has %u rows of %u entries; add --force to print it anyway", height,
                width);
    static int64_t exponents[SD_MAX_SECTORS];
    /* The global rows are tried first, so that a refusal comes before any output. */
    for (unsigned check = 0; check < params->m + params->s; check++)
        if (sd_matrix_row(params, height - 1 - check, exponents))
            give_up("a coefficient is not a power of a, so the matrix cannot be written in "
                    "powers; verify still takes it");
    if (!params->coefficients && width > sd_order(params))
        fprintf(stderr, "sdfs-code: warning: r * n is above %" PRIu32 ", the order of a\n",
                sd_order(params));

    for (unsigned row = 0; row < height && !ferror(stdout); row++) {
        int error = sd_matrix_row(params, row, exponents);
        if (error)
            give_up("cannot make the matrix: %s", strerror(-error));
        for (unsigned column = 0; column < width; column++) {
            if (exponents[column] > 0)
                printf("a^%" PRId64, exponents[column]);
            else
                putchar(exponents[column] == 0 ? '1' : '0');
            putchar(column + 1 < width ? ' ' : '\n');
        }
    }
    return EXIT_SUCCESS;
}

static void refuse_if_too_large(const struct arguments *arguments)
{
    long double patterns = sd_pattern_count(&arguments->params);
    if (!arguments->force && sd_verify_cost(&arguments->params) > MOST_COST)
        give_up("a code of this shape has %.*Lg patterns, too many to test in a few minutes; "
                "choose a smaller one, or add --force to run anyway",
                patterns < MOST_EXACT ? 16 : 6, patterns);
}

static void print_verdict_json(const struct sd_params *params, const struct sd_verdict *verdict)
{
    json_t *counterexample = json_null();
    if (!verdict->is_sd) {
        json_t *disks = json_array();
        json_t *sectors = json_array();
        for (unsigned i = 0; i < params->m; i++)
            append(disks, json_integer(verdict->disks[i]));
        for (unsigned i = 0; i < params->s; i++)
            append(sectors, json_pack("[ii]", (int)(verdict->sectors[i] / params->n),
                                      (int)(verdict->sectors[i] % params->n)));
        counterexample = json_pack("{soso}", "disks", disks, "sectors", sectors);
    }
    long double patterns = sd_pattern_count(params);
    print_json(json_pack("{sbsoso}", "sd", verdict->is_sd, "patterns",
                         patterns < MOST_EXACT
                             ? json_integer((json_int_t)patterns)
                             : json_real((double)(patterns < 1e308L ? patterns : 1e308L)),
                         "counterexample", counterexample));
}

static void print_verdict(const struct sd_params *params, const struct sd_verdict *verdict)
{
    if (verdict->is_sd) {
        printf("SD: all %.16Lg patterns are recoverable\n", sd_pattern_count(params));
        return;
    }
    printf("not SD: of %.16Lg patterns, this is one that is not recoverable\ndisks:",
           sd_pattern_count(params));
    for (unsigned i = 0; i < params->m; i++)
        printf(" %u", verdict->disks[i]);
    if (params->s)
        printf("\nsectors (row, disk):");
    for (unsigned i = 0; i < params->s; i++)
        printf(" (%u, %u)", verdict->sectors[i] / params->n, verdict->sectors[i] % params->n);
    putchar('\n');
}

static int verify(const struct arguments *arguments)
{
    const struct sd_params *params = &arguments->params;
    refuse_if_too_large(arguments);
    struct progress display;
    struct sd_progress progress =
        progress_start(&display, (double)sd_pattern_count(params), "patterns");
    struct sd_verdict verdict;
    int error = sd_verify(params, &progress, &verdict);
    progress_stop();
    if (error)
        give_up("cannot verify: %s", strerror(-error));

    if (arguments->json)
        print_verdict_json(params, &verdict);
    else
        print_verdict(params, &verdict);
    return verdict.is_sd ? EXIT_SUCCESS : EXIT_NOT_SD;
}

static void print_found_json(const struct sd_search_result *found, unsigned count)
{
    json_t *coefficients = json_array();
    for (unsigned i = 0; i < count; i++)
        append(coefficients, json_integer(found->coefficients[i]));
    print_json(json_pack("{sisosIsI}", "rows", (int)found->rows, "coefficients", coefficients,
                         "tested", (json_int_t)found->tested, "pruned", (json_int_t)found->pruned));
}

static void print_found(const struct sd_search_result *found, unsigned count)
{
    printf("rows: %u", found->rows);
    for (unsigned i = 0; i < count; i++)
        printf("%s%" PRIu32, i ? "," : "\ncoefficients: ", found->coefficients[i]);
    printf("\ntests made: %" PRIu64 "\ntests saved by shortening: %" PRIu64 "\n", found->tested,
           found->pruned);
}

static int search(const struct arguments *arguments)
{
    const struct sd_params *params = &arguments->params;
    refuse_if_too_large(arguments);
    struct progress display;
    struct sd_progress progress = progress_start(&display, (double)arguments->tries, "tries");
    struct sd_search_result found;
    int error = sd_search(params, arguments->tries, arguments->seed, &progress, &found);
    progress_stop();
    if (error)
        give_up("cannot search: %s", strerror(-error));

    unsigned count = found.rows ? params->m + params->s : 0;
    if (arguments->json)
        print_found_json(&found, count);
    else
        print_found(&found, count);
    if (found.rows == 0)
        fputs("sdfs-code: no candidate was SD; raise --tries, or use a larger algebra\n", stderr);
    return found.rows ? EXIT_SUCCESS : EXIT_NOT_SD;
}

int main(int argc, char **argv)
{
    static int (*const commands[])(const struct arguments *) = {
        [COMMAND_MATRIX] = print_matrix, [COMMAND_VERIFY] = verify, [COMMAND_SEARCH] = search};
    struct arguments arguments;
    arguments_parse(argc, argv, &arguments);
    finish(commands[arguments.command](&arguments));
}
