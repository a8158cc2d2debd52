/* connect.c: connects to a pool, through the process that has it open or else by opening it.
 *
 * A server is found in three steps:
 * 1. The listening sockets are listed, and picked by the pool id or the mount's device in their
 *    names (fs/control/channel.h).
 * 2. Each is sent a hello. Its answer lists the directories that it holds, which tells a pool from
 *    a copy that has the same id.
 * 3. Anybody can bind such a name, so a listener counts only if its user is trusted. */
#include "tools/cli/connect.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/base/error.h"
#include "fs/control/events.h"
#include "fs/control/held.h"
#include "fs/control/text.h"
#include "tools/cli/advice.h"
#include "tools/cli/cli.h"

enum {
    LABEL_TIMEOUT_MS = 1200,
    HELLO_TIMEOUT_MS = 3000,
    HELLO_MAX_BYTES = 64 << 10,
    BUSY_TIMEOUT_MS = 6000, /* outlasts a status, which holds the pool but does not listen */
    QUIET_WAIT_MS = 2000,   /* the user is told of a wait that is longer than this */
    RETRY_MS = 20,
};

static void print_event(void *context, enum event kind, const char *disk_path, const char *message)
{
    (void)context, (void)disk_path;
    if (events_is_warning(kind))
        cli_warn("%s", message);
    else
        cli_note("%s", message);
}

static void print_plain_warning(void *context, enum event kind, const char *disk_path,
                                const char *message)
{
    if (kind == EVENT_WARNING)
        print_event(context, kind, disk_path, message);
}

static void ignore_event(void *context, enum event kind, const char *disk_path, const char *message)
{
    (void)context, (void)kind, (void)disk_path, (void)message;
}

/* The hosts in this file are static, and are set up only once, because a thread that is stuck on a
 * disk may use one until the process ends. */
const struct host *connect_host(enum printed_events printed)
{
    static struct host hosts[PRINT_PLAIN_WARNINGS + 1];
    struct host *host = &hosts[printed];
    if (!host->report) {
        *host = held_host();
        host->advice_for = advice_for;
        host->report = printed == PRINT_ALL_EVENTS ? print_event : print_plain_warning;
    }
    return host;
}

/* Reads the pool's id from the labels. The directories stay noted until held_clear. */
static int identify(const char *const *paths, size_t count, char id[POOL_ID_TEXT_BYTES])
{
    static struct host host;
    if (!host.report) {
        host = held_host_until_clear();
        host.report = ignore_event;
    }
    uint8_t bytes[POOL_ID_BYTES];
    struct problem unused;
    TRY(pool_identify(&host, paths, count, LABEL_TIMEOUT_MS, bytes, &unused));
    text_hex(id, bytes, sizeof bytes);
    return 0;
}

bool connect_is_disk(const char *path)
{
    char id[POOL_ID_TEXT_BYTES];
    int error = identify(&path, 1, id);
    held_clear();
    return error == 0;
}

/* Returns a socket and gives the process at its other end, or returns a negative errno value. */
static int open_socket(const struct channel_name *name, struct ucred *peer)
{
    int socket = channel_connect(name);
    if (socket < 0)
        return socket;
    if (channel_peer(socket, peer) != 0) {
        close(socket);
        return -ECONNREFUSED;
    }
    return socket;
}

/* A server may refuse us and hang up before the request has gone. Its reason can still be read, so
 * a failure to send is left for the reader to find. */
static void send_request(int socket, const struct request *request)
{
    (void)channel_send(socket, request_encode(request));
}

int connect_send(const struct server *server, const struct request *request)
{
    struct ucred peer;
    int socket = open_socket(&server->name, &peer);
    if (socket < 0)
        return socket;
    /* The server may have ended since its hello, and another user may have taken its name. */
    if (peer.uid != server->peer.uid) {
        close(socket);
        return -ECONNREFUSED;
    }
    send_request(socket, request);
    return socket;
}

int connect_receive(struct channel_reader *reader, int timeout_ms, json_t **message)
{
    *message = NULL;
    const char *line;
    ssize_t length = channel_read(reader, timeout_ms, &line);
    if (length < 0)
        return (int)length;
    *message = json_loadb(line, (size_t)length, 0, NULL);
    return *message ? 0 : -EPROTO;
}

int connect_outcome(const json_t *message, struct problem *problem)
{
    char *text = text_get(message, "problem");
    problem_describe(problem, "%s", text ? text : "");
    free(text);
    return -(int)json_get_number(message, "status");
}

/* Sets the server's `peer`, and returns as connect_receive does. */
static int exchange_hello(struct server *server, json_t **reply)
{
    *reply = NULL;
    int socket = open_socket(&server->name, &server->peer);
    if (socket < 0)
        return -ECONNREFUSED;
    send_request(socket, &(struct request){.command = COMMAND_HELLO});
    struct channel_reader reader = {.socket = socket, .line_max = HELLO_MAX_BYTES};
    int error = connect_receive(&reader, HELLO_TIMEOUT_MS, reply);
    close(socket);
    channel_reader_free(&reader);
    return error;
}

/* Tells whether the listener may be the target's server. `hello` is NULL if it refused us or did
 * not answer, and then it cannot be ruled out by its directories. */
static bool may_serve(const struct target *target, const struct server *server, const json_t *hello)
{
    uid_t owner = 0;
    if (target->is_mount) {
        owner = target->mount.owner;
    } else if (hello) {
        if (!held_shares(json_object_get(hello, "held"), &owner))
            return false;
    }
    uid_t uid = server->peer.uid;
    return uid == 0 || uid == geteuid() || uid == owner;
}

static int accept_hello(const json_t *reply, struct server *server, struct problem *problem)
{
    TRY(connect_outcome(reply, problem));
    const json_t *hello = json_object_get(reply, "result");
    char *point = text_get(hello, "mount_point");
    snprintf(server->mount_point, sizeof server->mount_point, "%s", point ? point : "");
    free(point);
    return json_get_bool(hello, "closing") ? -ESHUTDOWN : 0;
}

/* Asks the listener that `server` names, and fills in the rest of `server`. It returns:
 *     0           if the listener serves the target
 *     -ESHUTDOWN  if it does, but is closing the pool
 *     -ENOENT     if it does not
 * Any other error is explained, and means that the listener refused us or did not answer. */
static int greet(const struct target *target, struct server *server, struct problem *problem)
{
    json_t *reply;
    int error = exchange_hello(server, &reply);
    if (error && error != -ETIMEDOUT)
        return -ENOENT;

    if (!may_serve(target, server, json_object_get(reply, "result")))
        error = -ENOENT;
    else if (error == -ETIMEDOUT)
        problem_describe(problem,
                         "process %d has the pool open but does not answer; is it stopped?",
                         server->peer.pid);
    else
        error = accept_hello(reply, server, problem);
    json_decref(reply);
    return error;
}

static int pick_by_device(const struct target *target, const struct channel_name *names, int count,
                          struct server *server, struct problem *problem)
{
    int best = -ENOENT;
    for (int i = 0; i < count && best != 0; i++) {
        if (strcmp(names[i].device, target->mount.device) != 0)
            continue;
        server->name = names[i];
        int error = greet(target, server, problem);
        /* A daemon that is closing may still bear the device number of a newer mount. */
        if (error != -ENOENT && error != -ESHUTDOWN)
            best = error;
    }
    return best;
}

/* Leaves the target's directories noted until held_clear. */
static int pick_by_pool_id(const struct target *target, const struct channel_name *names, int count,
                           struct server *server, struct problem *problem)
{
    if (count <= 0)
        return -ENOENT;
    char id[POOL_ID_TEXT_BYTES];
    if (identify(target_paths(target), target->count, id) != 0)
        return -ENOENT;

    int best = -ENOENT;
    for (int i = 0; i < count; i++) {
        if (strcmp(names[i].pool_id, id) != 0)
            continue;
        server->name = names[i];
        int error = greet(target, server, problem);
        if (error == 0)
            return 0;
        /* A server that is closing is known to be the target's, so it counts before the others. */
        if (error != -ENOENT && best != -ESHUTDOWN)
            best = error;
    }
    return best;
}

/* Greets each listener whose name fits the target, and returns the best of greet's results. */
static int find_server(const struct target *target, struct server *server, struct problem *problem)
{
    struct channel_name *names = NULL;
    int count = channel_list(&names);
    int error;
    if (target->is_mount) {
        error = pick_by_device(target, names, count, server, problem);
    } else {
        error = pick_by_pool_id(target, names, count, server, problem);
        held_clear();
    }
    free(names);
    return error;
}

int connect_to_daemon(const struct mount_info *mount, struct server *server,
                      struct problem *problem)
{
    const struct target target = {.is_mount = true, .mount = *mount};
    int error = find_server(&target, server, problem);
    if (error != -ENOENT)
        return error;
    if (mounts_is_dead(mount))
        return problem_set(problem, error,
                           "the daemon of %s has died. `sdfs mount` clears the dead mount and "
                           "starts it again",
                           mount->point);
    /* A daemon that was starting listens by the time that its mount answers. */
    error = find_server(&target, server, problem);
    if (error == -ENOENT)
        problem_describe(problem,
                         "cannot connect to the daemon of %s; run this in the network namespace "
                         "where the pool was mounted",
                         mount->point);
    return error;
}

static int connect_to_directories(const struct target *target, const struct host *host,
                                  const struct pool_options *options, struct connection *out,
                                  struct problem *problem)
{
    int64_t start_ms = clock_now_ms();
    int64_t busy_since_ms = start_ms;
    bool told_user = false;
    for (;;) {
        struct problem server_problem;
        int server_error = find_server(target, &out->server, &server_problem);
        if (!server_error) {
            out->kind = CONNECTION_FOUND_SERVER;
            return 0;
        }
        if (server_error == -ESHUTDOWN) {
            busy_since_ms = clock_now_ms();
            if (!told_user && busy_since_ms - start_ms > QUIET_WAIT_MS) {
                cli_note("waiting for the pool's last commit");
                told_user = true;
            }
            clock_sleep_ms(RETRY_MS);
            continue;
        }

        /* A listener that refused us or was silent may serve only a copy of this pool. The locks on
         * the disks decide. */
        out->kind = CONNECTION_OPENED_POOL;
        int error =
            pool_open(host, target_paths(target), target->count, options, &out->pool, problem);
        if (error != -EBUSY)
            return error;
        if (server_error != -ENOENT) {
            *problem = server_problem;
            return server_error;
        }
        if (clock_now_ms() - busy_since_ms > BUSY_TIMEOUT_MS)
            return error;
        clock_sleep_ms(RETRY_MS);
    }
}

int connect_to_pool(const struct target *target, const struct host *host,
                    const struct pool_options *options, struct connection *out,
                    struct problem *problem)
{
    *out = (struct connection){0};
    if (!target->is_mount)
        return connect_to_directories(target, host, options, out, problem);
    out->kind = CONNECTION_FOUND_SERVER;
    return connect_to_daemon(&target->mount, &out->server, problem);
}

static bool is_on_its_mount_point(const struct server *server)
{
    struct mount_info mount;
    if (!mounts_pool_at(server->mount_point, &mount))
        return false;
    return strcmp(mount.device, server->name.device) == 0;
}

static int explain_in_use(const char *disk, const struct server *server, const char *advice,
                          struct problem *problem)
{
    bool is_tool = server->mount_point[0] == '\0';
    if (is_tool)
        return problem_set(problem, -EBUSY,
                           "the pool of %s is in use by process %d. Wait for it to end; `sdfs "
                           "status` shows what it is doing",
                           disk, server->peer.pid);
    if (!is_on_its_mount_point(server))
        return problem_set(problem, -EBUSY,
                           "the pool of %s is in use through a bind mount, a container or files "
                           "that are still open. Let go of it there, or run `kill %d`",
                           disk, server->peer.pid);
    return problem_set(problem, -EBUSY, "the pool of %s is in use: it is mounted on %s. %s", disk,
                       server->mount_point, advice);
}

int connect_to_unused_pool(const struct target *target, const struct host *host,
                           const struct pool_options *options, const char *advice,
                           struct pool **pool, struct problem *problem)
{
    struct connection connection;
    TRY(connect_to_pool(target, host, options, &connection, problem));
    if (connection.kind == CONNECTION_FOUND_SERVER)
        return explain_in_use(target->directories[0], &connection.server, advice, problem);
    *pool = connection.pool;
    return 0;
}
