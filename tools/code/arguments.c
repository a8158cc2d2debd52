/* arguments.c: the command line of sdfs-code. */
#include "tools/code/arguments.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tools/common/number.h"

#define SEE_HELP "; see 'sdfs-code --help'"

static const char help[] =
    "Usage: sdfs-code COMMAND -n DISKS -m PARITY [-s SECTORS] -r ROWS (-w BITS | -p PRIME)\n"
    "Prints, verifies and searches for Sector-Disk erasure codes.\n"
    "\n"
    "Commands:\n"
    "  matrix    print the parity-check matrix\n"
    "  verify    decide whether every loss of m disks and s more sectors is recoverable\n"
    "  search    look for coefficients that are SD with as many rows as possible, up to -r\n"
    "\n"
    "The code:\n"
    "  -n DISKS      disks in a stripe\n"
    "  -m PARITY     disks of parity\n"
    "  -s SECTORS    further sectors of parity (default 2)\n"
    "  -r ROWS       rows in a stripe\n"
    "  -w BITS       work in GF(2^BITS): 4, 8, 16 or 32\n"
    "  -p PRIME      work in the ring modulo 1 + x + ... + x^(PRIME-1), PRIME from 3 to 509\n"
    "  -a ELEMENT    build the construction on this field element (default 2)\n"
    "  --coefficients A0,A1,...\n"
    "                m + s decimal elements to use in place of the construction\n"
    "\n"
    "Options:\n"
    "  --json        verify, search: print the result as JSON\n"
    "  --force       run a job that would be refused as too large\n"
    "  --tries T     search: candidates to draw (default 1000)\n"
    "  --seed S      search: the same seed gives the same answer (default 1)\n"
    "  --help, --version\n"
    "\n"
    "Exit status: 0 success, 1 not SD or nothing found, 2 wrong usage or no answer.\n"
    "\n"
    "Examples:\n"
    "  sdfs-code matrix -n 5 -m 1 -r 3 -w 4\n"
    "  sdfs-code verify -n 5 -m 2 -r 51 -w 8\n"
    "  sdfs-code search -n 6 -m 1 -s 3 -r 8 -w 16 --seed 7\n";

enum {
    OPTION_COEFFICIENTS = 256,
    OPTION_JSON,
    OPTION_FORCE,
    OPTION_TRIES,
    OPTION_SEED,
    OPTION_VERSION
};

static const struct option long_options[] = {
    {"coefficients", required_argument, NULL, OPTION_COEFFICIENTS},
    {"json", no_argument, NULL, OPTION_JSON},
    {"force", no_argument, NULL, OPTION_FORCE},
    {"tries", required_argument, NULL, OPTION_TRIES},
    {"seed", required_argument, NULL, OPTION_SEED},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, OPTION_VERSION},
    {0}};

struct parser {
    struct arguments *arguments;
    unsigned coefficient_count;
    bool has_search_option;
};

void give_up(const char *format, ...)
{
    va_list values;
    va_start(values, format);
    fputs("sdfs-code: ", stderr);
    vfprintf(stderr, format, values);
    fputc('\n', stderr);
    va_end(values);
    exit(EXIT_NO_ANSWER);
}

void finish(int status)
{
    if (fflush(stdout) || ferror(stdout))
        give_up("cannot write to standard output: %s", strerror(errno));
    exit(status);
}

static uint64_t parse_number(const char *option, const char *text, uint64_t least, uint64_t most)
{
    uint64_t number;
    if (!number_parse_whole(text, least, most, &number))
        give_up("%s takes a decimal number from %" PRIu64 " to %" PRIu64 ", not '%s'", option,
                least, most, text);
    return number;
}

static unsigned parse_letter(int letter, const char *text)
{
    const char option[] = {'-', (char)letter, '\0'};
    return (unsigned)parse_number(option, text, letter == 's' ? 0 : 1, UINT32_MAX);
}

static void parse_coefficients(struct parser *parser, char *list)
{
    struct arguments *arguments = parser->arguments;
    arguments->params.coefficients = arguments->coefficients;
    for (parser->coefficient_count = 0; list; parser->coefficient_count++) {
        if (parser->coefficient_count == SD_MAX_N + SD_MAX_S)
            give_up("--coefficients has more entries than any code has checks; give m + s");
        arguments->coefficients[parser->coefficient_count] =
            (uint32_t)parse_number("each of --coefficients", strsep(&list, ","), 1, UINT32_MAX);
    }
}

static void apply_option(struct parser *parser, int option)
{
    static const char letters[] = "nmsrwpa";
    struct arguments *arguments = parser->arguments;
    struct sd_params *params = &arguments->params;
    unsigned *const numbers[] = {&params->n, &params->m, &params->s, &params->r,
                                 &params->w, &params->p, &params->a};
    switch (option) {
    case OPTION_COEFFICIENTS:
        parse_coefficients(parser, optarg);
        break;
    case OPTION_JSON:
        arguments->json = true;
        break;
    case OPTION_FORCE:
        arguments->force = true;
        break;
    case OPTION_TRIES:
        arguments->tries = parse_number("--tries", optarg, 1, UINT32_MAX);
        parser->has_search_option = true;
        break;
    case OPTION_SEED:
        arguments->seed = parse_number("--seed", optarg, 0, UINT64_MAX);
        parser->has_search_option = true;
        break;
    case 'h':
        fputs(help, stdout);
        finish(EXIT_SUCCESS);
    case OPTION_VERSION:
        puts("sdfs-code " SDFS_VERSION);
        finish(EXIT_SUCCESS);
    case '?':
        give_up("'sdfs-code --help' lists the options");
    default:
        *numbers[strchr(letters, option) - letters] = parse_letter(option, optarg);
    }
}

static enum command parse_command(int count, char **words)
{
    static const char *const names[] = {"matrix", "verify", "search"};
    if (count == 0)
        give_up("give a command: matrix, verify or search" SEE_HELP);
    if (count > 1)
        give_up("unexpected argument '%s'" SEE_HELP, words[1]);
    for (enum command command = COMMAND_MATRIX; command <= COMMAND_SEARCH; command++)
        if (strcmp(words[0], names[command]) == 0)
            return command;
    give_up("unknown command '%s': use matrix, verify or search" SEE_HELP, words[0]);
}

static void check_combination(const struct parser *parser)
{
    struct arguments *arguments = parser->arguments;
    struct sd_params *params = &arguments->params;
    if (!params->n || !params->m || !params->r)
        give_up("-n, -m and -r are all required" SEE_HELP);
    if (arguments->json && arguments->command == COMMAND_MATRIX)
        give_up("--json goes with verify and search only");
    if (parser->has_search_option && arguments->command != COMMAND_SEARCH)
        give_up("--tries and --seed go with search only");
    if (params->coefficients && parser->coefficient_count != (uint64_t)params->m + params->s)
        give_up("--coefficients has %u entries; give m + s = %" PRIu64, parser->coefficient_count,
                (uint64_t)params->m + params->s);

    if (arguments->command == COMMAND_SEARCH) {
        if (params->coefficients || params->a)
            give_up("search draws its own coefficients; leave out -a and --coefficients");
        /* Stand-ins, so that the shape is not judged as the construction's. */
        for (size_t i = 0; i < SD_MAX_N + SD_MAX_S; i++)
            arguments->coefficients[i] = 1;
        params->coefficients = arguments->coefficients;
    }
    const char *problem = sd_params_problem(params);
    if (problem)
        give_up("%s" SEE_HELP, problem);
}

void arguments_parse(int argc, char **argv, struct arguments *out)
{
    *out = (struct arguments){.params.s = 2, .tries = 1000, .seed = 1};
    struct parser parser = {.arguments = out};
    /* The leading '-' passes words along in place, whatever POSIXLY_CORRECT says. */
    char *words[2] = {NULL, NULL};
    int word_count = 0;
    for (;;) {
        int option = getopt_long(argc, argv, "-n:m:s:r:w:p:a:h", long_options, NULL);
        if (option == -1)
            break;
        bool is_word = option == 1;
        if (!is_word)
            apply_option(&parser, option);
        else if (word_count < 2)
            words[word_count++] = optarg;
    }
    while (optind < argc && word_count < 2)
        words[word_count++] = argv[optind++];
    out->command = parse_command(word_count, words);
    check_combination(&parser);
}
