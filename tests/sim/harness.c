/* harness.c: reports failures, crashes and hangs with the seed that replays them. */
#include "tests/sim/harness.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

/* A loop uses up the first, and a deadlock the second, which must allow for a busy machine. */
enum {
    MOST_CPU_SECONDS = 120,
    MOST_SECONDS = 900
};

struct totals totals;

static char replay[128];
static size_t replay_length;
static int trace_level;
static bool trace_muted;

static void name_the_run(int signal_number)
{
    if (write(STDERR_FILENO, replay, replay_length) < 0 || raise(signal_number))
        _exit(EXIT_FAILURE);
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
    struct sigaction action = {.sa_handler = name_the_run, .sa_flags = (int)SA_RESETHAND};
    for (size_t i = 0; i < sizeof fatal / sizeof *fatal; i++) {
        struct sigaction present;
        require(sigaction(fatal[i], NULL, &present) == 0, "cannot read a signal's handler");
        /* A sanitizer's own handler says more. */
        if (present.sa_handler == SIG_DFL)
            require(sigaction(fatal[i], &action, NULL) == 0, "cannot catch a signal");
    }
    struct itimerval limit = {.it_value.tv_sec = MOST_CPU_SECONDS};
    require(setitimer(ITIMER_VIRTUAL, &limit, NULL) == 0, "cannot set a timer");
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

void trace_mute(bool muted)
{
    trace_muted = muted;
}
