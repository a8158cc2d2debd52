/* cli.c: the command line: subcommands, options, help and messages. */
#include "tools/cli/cli.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "fs/control/log.h"
#include "tools/common/number.h"
#include "tools/common/progress_bar.h"

enum {
    LONG_WORD_LETTERS = 8 /* a word this long is still recognised after two typing mistakes */
};

const struct option CLI_COMMON_OPTIONS[] = {CLI_OPTIONS_END};

/* cli_main sets these before any thread starts. */
static const struct program *running_program;
static const struct subcommand *running_subcommand; /* NULL until one has been named */

static void say(const char *label, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

static void say(const char *label, const char *format, va_list arguments)
{
    char text[3 * PATH_MAX];
    vsnprintf(text, sizeof text, format, arguments);
    progress_bar_clear();
    log_print(stderr, label, text);
}

void cli_usage_error(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say("", format, arguments);
    va_end(arguments);
    const char *name = running_program->name;
    if (running_subcommand)
        fprintf(stderr, "Usage: %s %s %s\nTry `%s %s --help`.\n", name, running_subcommand->name,
                running_subcommand->arguments, name, running_subcommand->name);
    else
        fprintf(stderr, "Try `%s --help`.\n", name);
    exit(running_program->usage_status);
}

int cli_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say("", format, arguments);
    va_end(arguments);
    return running_program->failure_status;
}

void cli_note(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say("", format, arguments);
    va_end(arguments);
}

void cli_warn(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say("warning: ", format, arguments);
    va_end(arguments);
}

void cli_out_of_memory(void)
{
    exit(cli_fail("out of memory"));
}

void *cli_need_memory(void *pointer)
{
    if (!pointer)
        cli_out_of_memory();
    return pointer;
}

void cli_print_json(const json_t *value)
{
    char *text = cli_need_memory(json_dumps(value, JSON_INDENT(2) | JSON_ENCODE_ANY));
    puts(text);
    free(text);
}

/* Returns `status`, unless output was lost, which must not pass for success. */
static int flush_output(int status)
{
    bool flushed = fflush(stdout) == 0;
    if (!flushed || ferror(stdout))
        return cli_fail("cannot write the output: %s", strerror(errno));
    return status;
}

static void print_subcommand_help(const struct program *program, const struct subcommand *command)
{
    printf("Usage: %s %s %s\n\n", program->name, command->name, command->arguments);
    printf("%s.\n\n%s\n", command->summary, command->details);
    printf("Example:\n  %s %s %s\n", program->name, command->name, command->example);
}

static void print_program_help(const struct program *program)
{
    printf("Usage: %s COMMAND [ARGUMENT...]\n\n%s\n\n", program->name, program->summary);
    puts("Commands:");
    for (const struct subcommand *command = program->subcommands; command->name; command++)
        printf("  %-9s %s\n", command->name, command->summary);
    printf("\n%s\n`%s COMMAND --help` explains each command.\n", program->details, program->name);
}

static noreturn void show_help(void)
{
    if (running_subcommand)
        print_subcommand_help(running_program, running_subcommand);
    else
        print_program_help(running_program);
    exit(flush_output(EXIT_SUCCESS));
}

static noreturn void show_version(void)
{
    printf("%s %s\n", running_program->name, SDFS_VERSION);
    exit(flush_output(EXIT_SUCCESS));
}

/* Tells whether the edit distance is at most `edits`. An edit deletes, inserts or changes a letter,
 * or swaps two neighbours. */
static bool within_edits(const char *a, const char *b, int edits)
{
    while (*a && *a == *b) {
        a++;
        b++;
    }
    if (!*a || !*b || edits == 0)
        return strlen(a) + strlen(b) <= (size_t)edits;

    if (within_edits(a + 1, b, edits - 1))
        return true;
    if (within_edits(a, b + 1, edits - 1))
        return true;
    if (within_edits(a + 1, b + 1, edits - 1))
        return true;
    bool swapped = a[0] == b[1] && a[1] == b[0];
    return swapped && within_edits(a + 2, b + 2, edits - 1);
}

bool cli_resembles(const char *typed, const char *word)
{
    int edits = strlen(word) >= LONG_WORD_LETTERS ? 2 : 1;
    return within_edits(typed, word, edits);
}

static noreturn void refuse_option(const char *typed, const struct option *options)
{
    if (strncmp(typed, "--", 2) != 0)
        cli_usage_error("unknown option -%c", optopt);
    for (const struct option *known = options; known->name; known++)
        if (cli_resembles(typed + 2, known->name))
            cli_usage_error("unknown option %s; did you mean --%s?", typed, known->name);
    cli_usage_error("unknown option %s", typed);
}

bool cli_next_option(int argc, char **argv, const char *letters, const struct option *options,
                     int *option)
{
    /* The leading colon keeps getopt_long quiet, and makes it return ':' for a missing value. */
    char all_letters[16];
    snprintf(all_letters, sizeof all_letters, ":hV%s", letters);
    *option = getopt_long(argc, argv, all_letters, options, NULL);
    if (*option == 'h')
        show_help();
    if (*option == 'V')
        show_version();
    if (*option == ':')
        cli_usage_error("%s needs a value", argv[optind - 1]);
    if (*option == '?')
        refuse_option(argv[optind - 1], options);
    return *option != -1;
}

void cli_take_no_options(int argc, char **argv)
{
    /* One call is enough, because any option that it meets ends the process. */
    int option;
    cli_next_option(argc, argv, "", CLI_COMMON_OPTIONS, &option);
}

void cli_need_arguments(int argc, int count, const char *what)
{
    if (argc - optind < count)
        cli_usage_error("%s needs %s", running_subcommand->name, what);
}

uint64_t cli_number(const char *option, const char *text, uint64_t smallest, uint64_t largest)
{
    uint64_t number;
    if (!number_parse_whole(text, smallest, largest, &number))
        cli_usage_error("%s takes a whole number from %" PRIu64 " to %" PRIu64 ", not '%s'", option,
                        smallest, largest, text);
    return number;
}

uint64_t cli_decimal(const char *option, const char *text, uint64_t scale, uint64_t largest)
{
    double number;
    if (!number_parse_decimal(text, (double)largest, &number))
        cli_usage_error("%s takes a number up to %" PRIu64 ", not '%s'", option, largest, text);
    return (uint64_t)(number * (double)scale + 0.5);
}

uint64_t cli_size(const char *option, const char *text)
{
    uint64_t bytes;
    if (!number_parse_size(text, &bytes))
        cli_usage_error("%s takes a size such as 64K, 100M or 2G, not '%s'", option, text);
    return bytes;
}

/* Exits with a usage error if there is no such subcommand. */
static const struct subcommand *find_subcommand(const char *name)
{
    const struct subcommand *all = running_program->subcommands;
    const struct subcommand *guess = NULL;
    for (const struct subcommand *command = all; command->name; command++) {
        if (strcmp(command->name, name) == 0)
            return command;
        if (cli_resembles(name, command->name))
            guess = command;
    }
    if (guess)
        cli_usage_error("unknown command '%s'; did you mean '%s'?", name, guess->name);
    cli_usage_error("unknown command '%s'. %s", name, running_program->hint);
}

/* Every disk needs descriptors, and the usual soft limit is only there for select(2). */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

/* If one of them were closed, a disk's file would take its number and receive our messages. */
static bool fill_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        bool is_open = fcntl(fd, F_GETFD) >= 0;
        if (is_open)
            continue;
        int null = open("/dev/null", O_RDWR); /* it gets the lowest free number */
        if (null != fd)
            return false;
    }
    return true;
}

int cli_main(const struct program *program, int argc, char **argv)
{
    running_program = program;
    if (!fill_standard_descriptors())
        return program->failure_status;
    if (argc < 2)
        cli_usage_error("no command was given");

    const char *word = argv[1];
    if (strcmp(word, "--version") == 0 || strcmp(word, "-V") == 0)
        show_version();
    if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0 || strcmp(word, "help") == 0) {
        if (argc > 2)
            running_subcommand = find_subcommand(argv[2]);
        show_help();
    }
    running_subcommand = find_subcommand(word);
    raise_descriptor_limit();
    int status = running_subcommand->run(argc - 1, argv + 1);
    return flush_output(status);
}
