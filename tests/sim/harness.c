/* harness.c: reports failures, crashes and hangs with the seed that replays them. */
#include "tests/sim/harness.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

/* The limit on CPU time catches an endless loop. The one on real time catches a deadlock, and is
 * longer because the test may share a busy machine. */
enum {
    MOST_CPU_SECONDS = 120,
    MOST_SECONDS = 900
};

struct totals totals;

static char replay[128];
static size_t replay_length;
static int trace_level;
static bool trace_muted;

/* The handler has been reset, so raising the signal again ends the process as it would have. */
static void print_replay_and_die(int signal_number)
{
    if (write(STDERR_FILENO, replay, replay_length) < 0)
        _exit(EXIT_FAILURE);
    if (raise(signal_number) != 0)
        _exit(EXIT_FAILURE);
}

static void catch_fatal_signal(int signal_number)
{
    struct sigaction present;
    int result = sigaction(signal_number, NULL, &present);
    require(result == 0, "cannot read a signal's handler");
    /* Leave a sanitizer's handler in place, as its report is more useful. */
    if (present.sa_handler != SIG_DFL)
        return;
    struct sigaction action = {.sa_handler = print_replay_and_die, .sa_flags = (int)SA_RESETHAND};
    result = sigaction(signal_number, &action, NULL);
    require(result == 0, "cannot catch a signal");
}

void harness_begin(const char *command_format, ...)
{
    const char *level = getenv("SIM_TRACE");
    trace_level = level ? (int)strtol(level, NULL, 10) : 0;
    char command[96];
    va_list arguments;
    va_start(arguments, command_format);
    vsnprintf(command, sizeof command, command_format, arguments);
    va_end(arguments);
    snprintf(replay, sizeof replay, "replay with: SIM_TRACE=1 %s\n", command);
    replay_length = strlen(replay);

    static const int fatal[] = {SIGABRT, SIGALRM, SIGFPE, SIGSEGV, SIGVTALRM};
    for (size_t i = 0; i < sizeof fatal / sizeof *fatal; i++)
        catch_fatal_signal(fatal[i]);

    struct itimerval limit = {.it_value.tv_sec = MOST_CPU_SECONDS};
    int result = setitimer(ITIMER_VIRTUAL, &limit, NULL);
    require(result == 0, "cannot set a timer");
    alarm(MOST_SECONDS);
}

void fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("FAILED: ", stderr);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    abort();
}

void trace(int level, const char *format, ...)
{
    if (level > trace_level || trace_muted)
        return;
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
}

void trace_mute(void)
{
    trace_muted = true;
}

void trace_unmute(void)
{
    trace_muted = false;
}
