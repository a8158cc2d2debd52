/* cli.h: the command line: subcommands, options, help and messages. */
#pragma once
#include <getopt.h>
#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdnoreturn.h>

struct subcommand {
    const char *name;
    int (*run)(int argc, char **argv); /* argv[0] is the name; returns the exit status */
    const char *arguments, *summary, *details, *example;
};

struct program {
    const char *name, *summary, *details;
    const struct subcommand *subcommands; /* the last has no name */
    int failure_status, usage_status;
    const char *hint; /* for a command that is unknown */
};

int cli_main(const struct program *program, int argc, char **argv);

/* Every table of options ends with this. */
#define CLI_OPTIONS_END                                                                            \
    {"help", no_argument, NULL, 'h'}, {"version", no_argument, NULL, 'V'},                         \
    {                                                                                              \
        0                                                                                          \
    }

/* As getopt_long, with `letters` for the short options, but it deals with --help, --version and
 * mistakes itself, and exits. `options` may be NULL. */
int cli_option(int argc, char **argv, const char *letters, const struct option *options);

/* Exits with a usage error unless `count` arguments follow the options. */
void cli_need_arguments(int argc, int count, const char *what);

/* These parse an option's value, or exit with a usage error that names the option. */
uint64_t cli_number(const char *option, const char *text, uint64_t smallest, uint64_t largest);
uint64_t cli_size(const char *option, const char *text);
/* A decimal number of units, such as 0.5, multiplied by `scale`. */
uint64_t cli_decimal(const char *option, const char *text, uint64_t scale, uint64_t largest);

/* Whether `typed` could be a slip of the fingers for `word`. */
bool cli_resembles(const char *typed, const char *word);

/* Messages go to standard error, escaped. cli_fail returns the program's status for failure. */
noreturn void cli_usage_error(const char *format, ...) __attribute__((format(printf, 1, 2)));
int cli_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
void cli_note(bool warning, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Passes a pointer through, and exits if it is NULL. */
void *cli_need_memory(void *pointer);

void cli_print_json(const json_t *value);
