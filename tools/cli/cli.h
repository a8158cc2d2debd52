/* cli.h: the command line: subcommands, options, help and messages. */
#pragma once
#include <getopt.h>
#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdnoreturn.h>

struct subcommand {
    const char *name;
    int (*run)(int argc, char **argv); /* argv[0] is the name; it returns the exit status */

    /* These make up its help. */
    const char *arguments, *summary, *details, *example;
};

struct program {
    const char *name, *summary, *details;
    const struct subcommand *subcommands; /* the last has no name */
    int failure_status, usage_status;     /* exit statuses */
    const char *hint;                     /* what to say after an unknown command */
};

/* Runs the subcommand that the arguments name, and returns the exit status. Everything else here
 * may be called only while this is running. */
int cli_main(const struct program *program, int argc, char **argv);

/* Every table of options ends with this. */
#define CLI_OPTIONS_END                                                                            \
    {"help", no_argument, NULL, 'h'}, {"version", no_argument, NULL, 'V'},                         \
    {                                                                                              \
        0                                                                                          \
    }

/* The table for a subcommand that has no long options of its own. */
extern const struct option CLI_COMMON_OPTIONS[];

/* Gives the next option as getopt_long does, or returns false if there are no more. `letters` are
 * the short options. It deals with --help, --version and mistakes itself, and then exits. */
bool cli_next_option(int argc, char **argv, const char *letters, const struct option *options,
                     int *option);
/* Takes the place of that loop in a subcommand that has no options of its own. */
void cli_take_no_options(int argc, char **argv);

/* Exits with a usage error unless at least `count` arguments follow the options. */
void cli_need_arguments(int argc, int count, const char *what);

/* These parse an option's value, or exit with a usage error that names the option. */
uint64_t cli_number(const char *option, const char *text, uint64_t smallest, uint64_t largest);
uint64_t cli_size(const char *option, const char *text);
/* Takes a number such as 0.5, up to `largest`, and returns it multiplied by `scale`. */
uint64_t cli_decimal(const char *option, const char *text, uint64_t scale, uint64_t largest);

/* Tells whether `typed` could be a misspelling of `word`. */
bool cli_resembles(const char *typed, const char *word);

/* These print one escaped line on standard error, and are safe from any thread. */
void cli_note(const char *format, ...) __attribute__((format(printf, 1, 2)));
void cli_warn(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* It returns the program's exit status for a failure. */
int cli_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* It adds the usage, and exits. */
noreturn void cli_usage_error(const char *format, ...) __attribute__((format(printf, 1, 2)));

noreturn void cli_out_of_memory(void);
/* Returns its argument, or exits if that is NULL. */
void *cli_need_memory(void *pointer);

void cli_print_json(const json_t *value);
