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

static const struct program *running_program;
static const struct subcommand *running_subcommand;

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

void cli_note(bool warning, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(warning ? "warning: " : "", format, arguments);
    va_end(arguments);
}

void *cli_need_memory(void *pointer)
{
    if (!pointer)
        exit(cli_fail("out of memory"));
    return pointer;
}

void cli_print_json(const json_t *value)
{
    char *text = cli_need_memory(json_dumps(value, JSON_INDENT(2) | JSON_ENCODE_ANY));
    puts(text);
    free(text);
}

/* Output that was lost must not pass for success. */
static int finish(int status)
{
    if (fflush(stdout) != 0 || ferror(stdout))
        return cli_fail("cannot write the output: %s", strerror(errno));
    return status;
}

static noreturn void show_help(void)
{
    const struct program *program = running_program;
    const struct subcommand *command = running_subcommand;
    if (command) {
        printf("Usage: %s %s %s\n\n%s.\n\n%s\nExample:\n  %s %s %s\n", program->name, command->name,
               command->arguments, command->summary, command->details, program->name, command->name,
               command->example);
    } else {
        printf("Usage: %s COMMAND [ARGUMENT...]\n\n%s\n\nCommands:\n", program->name,
               program->summary);
        for (command = program->subcommands; command->name; command++)
            printf("  %-9s %s\n", command->name, command->summary);
        printf("\n%s\n`%s COMMAND --help` explains each command.\n", program->details,
               program->name);
    }
    exit(finish(EXIT_SUCCESS));
}

static noreturn void show_version(void)
{
    printf("%s %s\n", running_program->name, SDFS_VERSION);
    exit(finish(EXIT_SUCCESS));
}

/* The edit distance, with a swap of neighbours as one edit, is at most `edits`. */
static bool within_edits(const char *a, const char *b, int edits)
{
    while (*a && *a == *b)
        a++, b++;
    if (!*a || !*b || edits == 0)
        return strlen(a) + strlen(b) <= (size_t)edits;
    return within_edits(a + 1, b, edits - 1) || within_edits(a, b + 1, edits - 1) ||
           within_edits(a + 1, b + 1, edits - 1) ||
           (a[0] == b[1] && a[1] == b[0] && within_edits(a + 2, b + 2, edits - 1));
}

bool cli_resembles(const char *typed, const char *word)
{
    return within_edits(typed, word, strlen(word) > 7 ? 2 : 1);
}

static noreturn void refuse_option(const char *typed, const struct option *options)
{
    if (strncmp(typed, "--", 2) != 0)
        cli_usage_error("unknown option -%c", optopt);
    for (; options->name; options++)
        if (cli_resembles(typed + 2, options->name))
            cli_usage_error("unknown option %s; did you mean --%s?", typed, options->name);
    cli_usage_error("unknown option %s", typed);
}

int cli_option(int argc, char **argv, const char *letters, const struct option *options)
{
    static const struct option only_common[] = {CLI_OPTIONS_END};
    char all_letters[16];
    snprintf(all_letters, sizeof all_letters, ":hV%s", letters);
    options = options ? options : only_common;
    int option = getopt_long(argc, argv, all_letters, options, NULL);
    if (option == 'h')
        show_help();
    if (option == 'V')
        show_version();
    if (option == ':')
        cli_usage_error("%s needs a value", argv[optind - 1]);
    if (option == '?')
        refuse_option(argv[optind - 1], options);
    return option;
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

static const struct subcommand *find_subcommand(const char *name)
{
    const struct subcommand *command, *all = running_program->subcommands;
    for (command = all; command->name; command++)
        if (strcmp(command->name, name) == 0)
            return command;
    const struct subcommand *guess = NULL;
    for (command = all; command->name; command++)
        if (cli_resembles(name, command->name))
            guess = command;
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

/* Were one of them closed, a disk's file would take its number and receive our messages. */
static bool fill_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
            return false;
    return true;
}

int cli_main(const struct program *program, int argc, char **argv)
{
    running_program = program;
    if (!fill_standard_descriptors())
        return program->failure_status;
    if (argc < 2)
        cli_usage_error("no command was given");
    if (strcmp(argv[1], "--version") == 0 || strcmp(argv[1], "-V") == 0)
        show_version();
    if (!strcmp(argv[1], "--help") || !strcmp(argv[1], "-h") || !strcmp(argv[1], "help")) {
        running_subcommand = argc > 2 ? find_subcommand(argv[2]) : NULL;
        show_help();
    }
    running_subcommand = find_subcommand(argv[1]);
    raise_descriptor_limit();
    return finish(running_subcommand->run(argc - 1, argv + 1));
}
