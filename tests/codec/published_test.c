/* published_test.c: tests the verifier and the decoder on codes that others have published.
 *
 * Their table cannot be shipped with sdfs, so the test is skipped if it is absent. It is read from
 * published-codes.txt in $SDFS_VECTORS, or else in the directory given as the argument.
 * A line is "n m s r w sd|not-sd" and then the m + s coefficients. */
#include "tests/codec/reference.h"
#include "tests/codec/stripe.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

enum {
    EXIT_SKIPPED = 77
};

static const char *next_word(char **line)
{
    const char *word = strsep(line, " \n");
    return word ? word : "";
}

static unsigned next_number(char **line)
{
    const char *word = next_word(line);
    assert_true(*word);
    return (unsigned)strtoul(word, NULL, 10);
}

static void check_line(char *line)
{
    uint32_t coefficients[16];
    struct sd_params params = {.coefficients = coefficients};
    unsigned *const numbers[] = {&params.n, &params.m, &params.s, &params.r, &params.w};
    for (size_t i = 0; i < COUNT(numbers); i++)
        *numbers[i] = next_number(&line);
    bool is_sd = strcmp(next_word(&line), "sd") == 0;
    assert_in_range(params.m + params.s, 1, COUNT(coefficients));
    for (unsigned i = 0; i < params.m + params.s; i++)
        coefficients[i] = next_number(&line);

    struct sd_verdict verdict;
    assert_int_equal(sd_verify(&params, NULL, &verdict), 0);
    assert_int_equal(verdict.is_sd, is_sd);
    if (!is_sd) {
        assert_true(reference_is_counterexample(&params, &verdict));
        return;
    }
    struct sd_code *code = code_new(&params);
    struct stripe stripe = stripe_new(&params, code, params.r, 20);
    assert_true(reference_is_codeword(&params, params.r, stripe.sectors, stripe.bytes));
    for (unsigned try = 0; try < 20; try++) {
        stripe_pick_erasures(&stripe, params.m, params.s);
        assert_int_equal(stripe_lose_and_decode(&stripe), 0);
    }
    stripe_free(&stripe);
    sd_code_free(code);
}

static void published_codes_get_their_verdicts_and_decode(void **state)
{
    char line[512];
    unsigned count = 0;
    while (fgets(line, sizeof(line), *state)) {
        if (line[0] != '#' && line[0] != '\n') {
            check_line(line);
            count++;
        }
    }
    assert_false(ferror(*state));
    assert_true(count > 0);
    print_message("%u codes\n", count);
}

int main(int argc, char **argv)
{
    const char *directory = getenv("SDFS_VECTORS");
    if (!directory)
        directory = argc > 1 ? argv[1] : ".";
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "%s/published-codes.txt", directory);
    FILE *table = fopen(path, "r");
    if (!table) {
        int error = errno;
        printf("skipped: %s: %s; set SDFS_VECTORS to its directory\n", path, strerror(error));
        return error == ENOENT ? EXIT_SKIPPED : EXIT_FAILURE;
    }
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(published_codes_get_their_verdicts_and_decode, table),
    };
    random_start();
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    return fclose(table) ? EXIT_FAILURE : failures;
}
