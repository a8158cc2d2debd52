/* hook.c: runs the user's on_event program.
 *
 * Each kind of event is told at most once in QUIET_MS for each disk. Repeats are counted, and told
 * together when that time is up. */
#include "fs/control/hook.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/control/events.h"

enum {
    QUIET_MS = 10 * 60 * 1000,
    RUN_LIMIT_MS = 60 * 1000,
    TICK_MS = 200,
    RUNNING_MAX = 8,
    TOPICS_MAX = 256,
};

static const char *const EVENT_NAMES[] = {
    [EVENT_DISK_MISSING] = "disk_missing",
    [EVENT_DISK_FAILING] = "disk_failing",
    [EVENT_DISK_RETURNED] = "disk_returned",
    [EVENT_DAMAGE_FOUND] = "damage_found",
    [EVENT_DAMAGE_REPAIRED] = "damage_repaired",
    [EVENT_NEARLY_FULL] = "nearly_full",
    [EVENT_READ_ONLY] = "read_only",
};

struct topic {
    struct event_record latest;
    unsigned untold;
    int64_t quiet_until_ms;
};

struct runner {
    const struct hook *hook;
    struct topic topics[TOPICS_MAX];
    size_t topic_count;
    struct {
        pid_t pid;
        int64_t deadline_ms;
    } running[RUNNING_MAX];
    size_t running_count;
};

static void warn(const struct runner *runner, const char *what, const char *detail)
{
    host_report(&(struct host){.report = events_report}, EVENT_WARNING, NULL,
                "the on_event program %s %s%s", runner->hook->program, what, detail);
}

static void note_event(struct runner *runner, const struct event_record *event)
{
    if (event->kind >= sizeof EVENT_NAMES / sizeof *EVENT_NAMES || !EVENT_NAMES[event->kind])
        return;
    struct topic *topic = runner->topics, *end = topic + runner->topic_count;
    while (topic < end && (topic->latest.kind != event->kind ||
                           strcmp(topic->latest.disk_path, event->disk_path) != 0))
        topic++;
    if (topic == end && runner->topic_count == TOPICS_MAX) {
        warn(runner, "has too many events waiting and misses this one: ", event->text);
        return;
    }
    if (topic == end)
        runner->topics[runner->topic_count++] = (struct topic){0};
    topic->latest = *event;
    topic->untold++;
}

/* The program gets its own session, no descriptor of the daemon's, and default signals. Returns a
 * positive errno value, as posix_spawn does. */
static int spawn(const char *program, char *const *environment, pid_t *pid)
{
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    int error = ENOMEM;
    if (posix_spawn_file_actions_init(&files) != 0)
        return error;
    if (posix_spawnattr_init(&attributes) == 0) {
        if (!posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0) &&
            !posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1) &&
            !posix_spawnattr_setsigmask(&attributes, &none) &&
            !posix_spawnattr_setsigdefault(&attributes, &all) &&
            !posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK |
                                                       POSIX_SPAWN_SETSIGDEF))
            error = posix_spawn(pid, program, &files, &attributes,
                                (char *[]){(char *)program, NULL}, environment);
        posix_spawnattr_destroy(&attributes);
    }
    posix_spawn_file_actions_destroy(&files);
    return error;
}

static int tell(const struct hook *hook, const struct topic *topic, pid_t *pid)
{
    char count[16];
    snprintf(count, sizeof count, "%u", topic->untold);
    const char *const variables[][2] = {
        {"PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"},
        {"SDFS_EVENT", EVENT_NAMES[topic->latest.kind]},
        {"SDFS_MESSAGE", topic->latest.text},
        {"SDFS_DISK", topic->latest.disk_path},
        {"SDFS_COUNT", count},
        {"SDFS_MOUNT", hook->mount_point},
        {"SDFS_POOL", hook->pool_id},
    };
    enum {
        VARIABLES = sizeof variables / sizeof *variables
    };
    char settings[VARIABLES][PATH_MAX + 16], *environment[VARIABLES + 1] = {0};
    for (size_t i = 0; i < VARIABLES; i++) {
        snprintf(settings[i], sizeof settings[i], "%s=%s", variables[i][0], variables[i][1]);
        environment[i] = settings[i];
    }
    return spawn(hook->program, environment, pid);
}

/* At the end, what was being held back is told too. */
static void tell_due_topics(struct runner *runner, bool ending)
{
    int64_t now_ms = clock_now_ms();
    size_t kept = 0;
    for (size_t i = 0; i < runner->topic_count; i++) {
        struct topic *topic = &runner->topics[i];
        bool due = ending || now_ms >= topic->quiet_until_ms;
        if (due && topic->untold == 0)
            continue;
        if (due && runner->running_count < RUNNING_MAX) {
            int error = tell(runner->hook, topic, &runner->running[runner->running_count].pid);
            if (error)
                warn(runner, "could not be run: ", strerror(error));
            else
                runner->running[runner->running_count++].deadline_ms = now_ms + RUN_LIMIT_MS;
            topic->untold = 0;
            topic->quiet_until_ms = now_ms + QUIET_MS;
        }
        if (kept++ != i)
            runner->topics[kept - 1] = *topic;
    }
    runner->topic_count = kept;
}

static void reap(struct runner *runner)
{
    for (size_t i = runner->running_count; i-- > 0;) {
        int status = 0;
        if (waitpid(runner->running[i].pid, &status, WNOHANG) != 0) {
            if (status != 0)
                warn(runner, "failed", "");
            runner->running[i] = runner->running[--runner->running_count];
        } else if (clock_now_ms() >= runner->running[i].deadline_ms) {
            runner->running[i].deadline_ms = INT64_MAX;
            if (kill(-runner->running[i].pid, SIGKILL) == 0)
                warn(runner, "ran for a minute and was killed", "");
        }
    }
}

void *hook_thread(void *hook)
{
    struct runner *runner = calloc(1, sizeof *runner);
    if (!runner) {
        events_report(NULL, EVENT_WARNING, NULL, "out of memory: on_event will not be run");
        return NULL;
    }
    runner->hook = hook;
    struct event_record event;
    uint64_t cursor = 0;
    for (int result = 0; result != -ESHUTDOWN;) {
        int64_t timeout_ms = runner->running_count ? TICK_MS
                             : runner->topic_count ? QUIET_MS / 60
                                                   : -1;
        result = events_next(&cursor, timeout_ms, &event);
        if (result == 0)
            note_event(runner, &event);
        reap(runner);
        tell_due_topics(runner, result == -ESHUTDOWN);
    }
    free(runner);
    return NULL;
}
