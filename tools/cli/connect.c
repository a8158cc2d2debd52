/* connect.c: gets at a pool: through the process that has it open, or else by opening it. */
#include "tools/cli/connect.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/control/events.h"
#include "fs/control/held.h"
#include "fs/control/text.h"
#include "tools/cli/cli.h"

enum {
    LABEL_TIMEOUT_MS = 1200,
    HELLO_TIMEOUT_MS = 3000,
    HELLO_MAX_BYTES = 64 << 10,
    BUSY_TIMEOUT_MS = 6000, /* outlasts a status, which holds the pool but does not listen */
    QUIET_WAIT_MS = 2000,
    RETRY_MS = 20,
};

static void print_event(void *only_plain_warnings, enum event kind, const char *disk_path,
                        const char *message)
{
    (void)disk_path;
    if (!only_plain_warnings || kind == EVENT_WARNING)
        cli_note(events_is_warning(kind), "%s", message);
}

/* Hosts are static here: a thread that is stuck on a disk may use one until the exit. */
const struct host *connect_host(bool only_plain_warnings)
{
    static struct host host;
    if (!host.report) {
        host = held_host();
        host.report = print_event;
        host.context = only_plain_warnings ? &host : NULL;
    }
    return &host;
}

static void ignore_event(void *context, enum event kind, const char *disk_path, const char *message)
{
    (void)context, (void)kind, (void)disk_path, (void)message;
}

/* Leaves the directories noted in held.h. */
static int identify(const char *const *paths, size_t count, char id[2 * POOL_ID_BYTES + 1])
{
    static struct host host;
    if (!host.report) {
        host = held_host();
        host.report = ignore_event;
        host.close = host_posix.close;
    }
    uint8_t bytes[POOL_ID_BYTES];
    struct problem unused;
    int error = pool_identify(&host, paths, count, LABEL_TIMEOUT_MS, bytes, &unused);
    if (!error)
        text_hex(id, bytes, sizeof bytes);
    return error;
}

bool connect_is_disk(const char *path)
{
    char id[2 * POOL_ID_BYTES + 1];
    int error = identify(&path, 1, id);
    held_clear();
    return error == 0;
}

/* A refusal may arrive before the request has gone, so a failure to send shows when reading. */
static int connect_and_send(const struct channel_name *name, const struct ucred *expected,
                            struct ucred *peer, const struct request *request)
{
    int socket = channel_connect(name);
    if (socket < 0)
        return socket;
    if (channel_peer(socket, peer) != 0 || (expected && peer->uid != expected->uid)) {
        close(socket);
        return -ECONNREFUSED;
    }
    channel_send(socket, request_encode(request));
    return socket;
}

int connect_send(const struct server *server, const struct request *request)
{
    struct ucred peer;
    return connect_and_send(&server->name, &server->peer, &peer, request);
}

int connect_receive(struct channel_reader *reader, int timeout_ms, json_t **message)
{
    const char *line;
    ssize_t length = channel_read(reader, timeout_ms, &line);
    *message = length < 0 ? NULL : json_loadb(line, (size_t)length, 0, NULL);
    return length < 0 ? (int)length : *message ? 0 : -EPROTO;
}

int connect_outcome(const json_t *message, struct problem *problem)
{
    char *text = text_get(message, "problem");
    problem_describe(problem, "%s", text ? text : "");
    free(text);
    return -(int)json_get_number(message, "status");
}

static bool is_trusted(const struct server *server, uid_t owner)
{
    uid_t uid = server->peer.uid;
    return uid == 0 || uid == geteuid() || uid == owner;
}

/* Returns 0 if the listener serves `mount`, or with none the noted directories; -ESHUTDOWN if it
 * does but is ending; -ENOENT if it does not; or another error, explained. */
static int greet(const struct mount_info *mount, struct server *server, struct problem *problem)
{
    struct channel_reader reader = {.line_max = HELLO_MAX_BYTES};
    reader.socket = connect_and_send(&server->name, NULL, &server->peer,
                                     &(struct request){.command = COMMAND_HELLO});
    if (reader.socket < 0)
        return -ENOENT;
    json_t *reply;
    int error = connect_receive(&reader, HELLO_TIMEOUT_MS, &reply);
    close(reader.socket);
    free(reader.bytes);

    const json_t *hello = json_object_get(reply, "result");
    uid_t owner = mount ? mount->owner : 0;
    bool matches = mount || !hello || held_shares(json_object_get(hello, "held"), &owner);
    if (!matches || !is_trusted(server, owner) || (error && error != -ETIMEDOUT)) {
        error = -ENOENT;
    } else if (error) {
        problem_describe(problem,
                         "process %d has the pool open but does not answer; is it stopped?",
                         server->peer.pid);
    } else if ((error = connect_outcome(reply, problem)) == 0) {
        char *point = text_get(hello, "mount_point");
        snprintf(server->mount_point, sizeof server->mount_point, "%s", point ? point : "");
        free(point);
        error = json_get_bool(hello, "closing") ? -ESHUTDOWN : 0;
    }
    json_decref(reply);
    return error;
}

/* Looks for the listener of `mount`, or with none of the target's directories. Returns as greet. */
static int find_server(const struct target *target, const struct mount_info *mount,
                       struct server *server, struct problem *problem)
{
    struct channel_name *names = NULL;
    char id[2 * POOL_ID_BYTES + 1];
    int count = channel_list(&names), best = -ENOENT;
    if (count > 0 && !mount && identify(target_paths(target), target->count, id) != 0)
        count = 0;
    for (int i = 0; i < count && best != 0; i++) {
        if (mount ? strcmp(names[i].device, mount->device) != 0 : strcmp(names[i].pool_id, id) != 0)
            continue;
        server->name = names[i];
        int error = greet(mount, server, problem);
        /* A daemon that is ending may still bear the device number of a newer mount. */
        if (error != -ENOENT && !(mount && error == -ESHUTDOWN) &&
            (error == 0 || best != -ESHUTDOWN))
            best = error;
    }
    if (!mount)
        held_clear();
    free(names);
    return best;
}

int connect_to_daemon(const struct mount_info *mount, struct server *server,
                      struct problem *problem)
{
    int error = find_server(NULL, mount, server, problem);
    if (error != -ENOENT)
        return error;
    if (mounts_is_dead(mount))
        return problem_set(problem, error,
                           "the daemon of %s has died. `sdfs mount` clears the dead mount and "
                           "starts it again",
                           mount->point);
    /* A daemon that was starting listens by the time that its mount answers. */
    error = find_server(NULL, mount, server, problem);
    if (error == -ENOENT)
        problem_describe(problem,
                         "cannot reach the daemon of %s; run this in the network namespace where "
                         "the pool was mounted",
                         mount->point);
    return error;
}

int connect_to_pool(const struct target *target, const struct host *host,
                    const struct pool_options *options, struct pool **pool, struct server *server,
                    struct problem *problem)
{
    *pool = NULL;
    if (target->is_mount)
        return connect_to_daemon(&target->mount, server, problem);

    int64_t start_ms = clock_now_ms(), busy_since_ms = start_ms;
    for (bool told = false;; clock_sleep_ms(RETRY_MS)) {
        struct problem server_problem;
        int found = find_server(target, NULL, server, &server_problem);
        if (found == 0)
            return 0;
        if (found == -ESHUTDOWN) {
            busy_since_ms = clock_now_ms();
            if (!told && busy_since_ms - start_ms > QUIET_WAIT_MS) {
                cli_note(false, "waiting for the pool's last commit");
                told = true;
            }
            continue;
        }
        /* A listener that would not say may serve only a copy of this pool; the lock decides. */
        int error = pool_open(host, target_paths(target), target->count, options, pool, problem);
        if (error == -EBUSY && found != -ENOENT) {
            *problem = server_problem;
            return found;
        }
        if (error != -EBUSY || clock_now_ms() - busy_since_ms > BUSY_TIMEOUT_MS)
            return error;
    }
}

int connect_to_unused_pool(const struct target *target, const struct host *host,
                           const struct pool_options *options, const char *advice,
                           struct pool **pool, struct problem *problem)
{
    struct server server = {0};
    int error = connect_to_pool(target, host, options, pool, &server, problem);
    if (error || *pool)
        return error;
    struct mount_info mount;
    if (server.mount_point[0] && (!mounts_pool_at(server.mount_point, &mount) ||
                                  strcmp(mount.device, server.name.device) != 0))
        return problem_set(problem, -EBUSY,
                           "the pool of %s is in use through a bind mount, a container or files "
                           "that are still open. Let go of it there, or run `kill %d`",
                           target->directories[0], server.peer.pid);
    if (server.mount_point[0])
        return problem_set(problem, -EBUSY, "the pool of %s is in use: it is mounted on %s. %s",
                           target->directories[0], server.mount_point, advice);
    return problem_set(problem, -EBUSY,
                       "the pool of %s is in use by process %d. Wait for it to end; `sdfs status` "
                       "shows what it is doing",
                       target->directories[0], server.peer.pid);
}
