/* hook.c: runs the user's on_event program.
 *
 * A topic is one kind of event on one disk. The program is run for a topic at most once in
 * QUIET_MS. Repeats are counted meanwhile, and reported together when that time is up. */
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
#include "fs/base/error.h"
#include "fs/control/events.h"

enum {
    QUIET_MS = 10 * 60 * 1000,
    PROGRAM_TIMEOUT_MS = 60 * 1000,
    CHILD_POLL_MS = 200,
    TOPIC_POLL_MS = 10 * 1000,
    CHILDREN_MAX = 8,
    TOPICS_MAX = 256,
};

/* The program is run only for the events that have a name here. */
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
    unsigned pending; /* events that the program has not been run for */
    int64_t quiet_until_ms;
};

struct child {
    pid_t pid;
    int64_t deadline_ms;
};

struct runner {
    const struct hook *hook;
    struct topic topics[TOPICS_MAX];
    size_t topic_count;
    struct child children[CHILDREN_MAX];
    size_t child_count;
};

static void warn(const struct runner *runner, const char *what, const char *detail)
{
    const struct host host = {.report = events_report};
    host_report(&host, EVENT_WARNING, NULL, "the on_event program %s %s%s", runner->hook->program,
                what, detail);
}

/* Returns NULL if the event has no topic yet and there is no room for one. */
static struct topic *find_or_add_topic(struct runner *runner, const struct event_record *event)
{
    for (size_t i = 0; i < runner->topic_count; i++) {
        const struct event_record *latest = &runner->topics[i].latest;
        if (latest->kind == event->kind && strcmp(latest->disk_path, event->disk_path) == 0)
            return &runner->topics[i];
    }
    if (runner->topic_count == TOPICS_MAX)
        return NULL;
    struct topic *topic = &runner->topics[runner->topic_count];
    runner->topic_count++;
    *topic = (struct topic){0};
    return topic;
}

static void note_event(struct runner *runner, const struct event_record *event)
{
    if (event->kind >= sizeof EVENT_NAMES / sizeof *EVENT_NAMES || !EVENT_NAMES[event->kind])
        return;
    struct topic *topic = find_or_add_topic(runner, event);
    if (!topic) {
        warn(runner, "has too many events waiting and misses this one: ", event->text);
        return;
    }
    topic->latest = *event;
    topic->pending++;
}

/* Gives the program its own session, none of the daemon's descriptors, and default signals. Returns
 * 0 or a positive errno value. */
static int isolate(posix_spawn_file_actions_t *files, posix_spawnattr_t *attributes)
{
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    TRY(posix_spawn_file_actions_addopen(files, STDIN_FILENO, "/dev/null", O_RDONLY, 0));
    TRY(posix_spawn_file_actions_addclosefrom_np(files, STDERR_FILENO + 1));
    TRY(posix_spawnattr_setsigmask(attributes, &none));
    TRY(posix_spawnattr_setsigdefault(attributes, &all));
    return posix_spawnattr_setflags(attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK |
                                                    POSIX_SPAWN_SETSIGDEF);
}

static int spawn(const char *program, char *const *environment, pid_t *pid)
{
    char *arguments[] = {(char *)program, NULL};
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    int error = -ENOMEM;
    if (posix_spawn_file_actions_init(&files) != 0)
        return error;
    if (posix_spawnattr_init(&attributes) != 0)
        goto out;
    if (isolate(&files, &attributes) == 0)
        error = -posix_spawn(pid, program, &files, &attributes, arguments, environment);
    posix_spawnattr_destroy(&attributes);
out:
    posix_spawn_file_actions_destroy(&files);
    return error;
}

static int spawn_for_topic(const struct hook *hook, const struct topic *topic, pid_t *pid)
{
    char count[16];
    snprintf(count, sizeof count, "%u", topic->pending);
    const struct {
        const char *name, *value;
    } variables[] = {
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
    char settings[VARIABLES][PATH_MAX + 16];
    char *environment[VARIABLES + 1] = {0};
    for (size_t i = 0; i < VARIABLES; i++) {
        snprintf(settings[i], sizeof settings[i], "%s=%s", variables[i].name, variables[i].value);
        environment[i] = settings[i];
    }
    return spawn(hook->program, environment, pid);
}

/* Runs the program for the topic's pending events, and begins its quiet time. */
static void report_topic(struct runner *runner, struct topic *topic, int64_t now_ms)
{
    pid_t pid;
    int error = spawn_for_topic(runner->hook, topic, &pid);
    if (error) {
        warn(runner, "could not be run: ", strerror(-error));
    } else {
        runner->children[runner->child_count] =
            (struct child){.pid = pid, .deadline_ms = now_ms + PROGRAM_TIMEOUT_MS};
        runner->child_count++;
    }
    topic->pending = 0;
    topic->quiet_until_ms = now_ms + QUIET_MS;
}

/* Reports each topic whose quiet time is over, or drops it if nothing is pending. When the daemon
 * is `ending`, every quiet time is over. */
static void report_due_topics(struct runner *runner, bool ending)
{
    int64_t now_ms = clock_now_ms();
    size_t kept = 0;
    for (size_t i = 0; i < runner->topic_count; i++) {
        struct topic *topic = &runner->topics[i];
        bool due = ending || now_ms >= topic->quiet_until_ms;
        if (due && topic->pending == 0)
            continue;
        if (due && runner->child_count < CHILDREN_MAX)
            report_topic(runner, topic, now_ms);
        if (kept != i)
            runner->topics[kept] = *topic;
        kept++;
    }
    runner->topic_count = kept;
}

/* Kills a child that is past its deadline. Returns true once the child has ended. */
static bool check_child(const struct runner *runner, struct child *child)
{
    int status = 0;
    pid_t ended = waitpid(child->pid, &status, WNOHANG);
    if (ended != 0) {
        if (status != 0)
            warn(runner, "failed", "");
        return true;
    }
    if (clock_now_ms() >= child->deadline_ms) {
        child->deadline_ms = INT64_MAX;
        if (kill(-child->pid, SIGKILL) == 0)
            warn(runner, "ran for a minute and was killed", "");
    }
    return false;
}

static void reap_children(struct runner *runner)
{
    /* It goes backwards, so that the last child, which fills a gap, has been checked already. */
    for (size_t left = runner->child_count; left > 0; left--) {
        struct child *child = &runner->children[left - 1];
        if (check_child(runner, child)) {
            runner->child_count--;
            *child = runner->children[runner->child_count];
        }
    }
}

static int64_t time_to_wait_ms(const struct runner *runner)
{
    if (runner->child_count > 0)
        return CHILD_POLL_MS;
    if (runner->topic_count > 0)
        return TOPIC_POLL_MS;
    return EVENTS_WAIT_FOREVER;
}

void *hook_thread(void *hook)
{
    struct runner *runner = calloc(1, sizeof *runner);
    if (!runner) {
        events_report(NULL, EVENT_WARNING, NULL, "out of memory: on_event will not be run");
        return NULL;
    }
    runner->hook = hook;
    uint64_t cursor = EVENTS_FIRST;
    bool ending = false;
    while (!ending) {
        struct event_record event;
        int error = events_next(&cursor, time_to_wait_ms(runner), &event);
        if (!error)
            note_event(runner, &event);
        ending = error == -ESHUTDOWN;
        reap_children(runner);
        report_due_topics(runner, ending);
    }
    free(runner);
    return NULL;
}
