/* client.c: makes one request of a pool, mounted or not. A pool that nobody has open is opened here
 * and served over a socket all the same, so there is one path for both. */
#include "tools/cli/client.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/control/control.h"
#include "fs/control/text.h"
#include "tools/cli/cli.h"
#include "tools/cli/meter.h"
#include "tools/common/progress_bar.h"

enum {
    TICK_MS = 100,
    HURRIED_DISK_TIMEOUT_MS = 1500
};

static atomic_bool interrupted;

static void note_interrupt(int signal_number)
{
    (void)signal_number;
    interrupted = true;
}

static void catch_interrupts(void)
{
    struct sigaction action = {.sa_handler = note_interrupt,
                               .sa_flags = SA_RESTART | (int)SA_RESETHAND};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

bool client_interrupted(void)
{
    return interrupted;
}

/* Returns whether more messages are to come. */
static bool take_message(struct call *call, json_t *message, int *error)
{
    json_t *item = json_object_get(message, "item");
    char *notice = text_get(message, "notice");
    if (notice)
        cli_note(json_get_bool(message, "warning"), "%s", notice);
    free(notice);
    meter_show(json_object_get(message, "progress"));
    if (item && !call->on_item(call->context, item)) {
        *error = -EINTR;
        return false;
    }
    if (!json_object_get(message, "status"))
        return true;
    call->result = json_incref(json_object_get(message, "result"));
    *error = connect_outcome(message, &call->problem);
    return false;
}

int client_listen(int socket, struct call *call)
{
    struct channel_reader reader = {.socket = socket, .line_max = REPLY_MAX_BYTES};
    int error = 0;
    for (bool more = true, stopping = false; more;) {
        if (interrupted && !stopping) {
            cli_note(false, "stopping...");
            shutdown(socket, SHUT_WR);
            stopping = true;
        }
        json_t *message;
        error = connect_receive(&reader, TICK_MS, &message);
        if (!error) {
            more = take_message(call, message, &error);
            json_decref(message);
        } else if (error != -ETIMEDOUT) {
            problem_describe(&call->problem,
                             "the pool's daemon ended without an answer; see its log");
            more = false;
        }
    }
    progress_bar_clear();
    close(socket);
    free(reader.bytes);
    return error;
}

/* Takes over the pool. */
static int start_serving(struct pool *pool, bool in_public, struct control **control,
                         struct problem *problem)
{
    struct pool_description description;
    int error = control_new_for_tool(pool, control);
    if (!error && in_public) {
        error = control_describe(pool, &description);
        if (!error)
            error = control_listen(*control, description.id);
        if (error)
            control_close(*control);
    }
    if (error)
        problem_describe(problem, "cannot work on the pool: %s", strerror(-error));
    return error;
}

static int call_self(struct pool *pool, struct call *call)
{
    struct control *control;
    int error =
        start_serving(pool, command_is_job(call->request.command), &control, &call->problem);
    if (error)
        return error;
    int socket = control_connect_self(control);
    if (socket < 0) {
        error = problem_set(&call->problem, socket, "cannot start: %s", strerror(-socket));
    } else {
        channel_send(socket, request_encode(&call->request));
        error = client_listen(socket, call);
    }
    int close_error = control_close(control);
    if (close_error && (!error || error == -ECANCELED))
        return problem_set(&call->problem, close_error,
                           "the last changes could not be saved: %s. See `sdfs status`, and run "
                           "this again",
                           strerror(-close_error));
    return error;
}

/* A daemon that used its own mount as a disk would wait for itself. */
static bool lies_in_mount(const char *directory, const struct server *server)
{
    char resolved[PATH_MAX];
    struct mount_info mount;
    return directory[0] && target_resolve(directory, false, resolved) == 0 &&
           mounts_find(resolved, &mount) == 0 && strcmp(mount.device, server->name.device) == 0;
}

static int call_server(const struct server *server, struct call *call)
{
    if (lies_in_mount(call->request.directory, server))
        return problem_set(&call->problem, -EINVAL,
                           "%s is inside the pool itself. A new disk is an empty directory on "
                           "another drive, and comes before the pool on the command line",
                           call->request.directory);
    int socket = connect_send(server, &call->request);
    if (socket < 0)
        return problem_set(&call->problem, -ESHUTDOWN, "the pool's daemon has just ended");
    memcpy(call->mount_point, server->mount_point, sizeof call->mount_point);
    return client_listen(socket, call);
}

/* One path that holds no pool was most likely meant as a mount point. */
static int explain_lone_path(const char *path, struct problem *problem)
{
    struct mount_info mount;
    if (mounts_find(path, &mount) == 0 && mount.is_sdfs)
        return problem_set(problem, -ENOENT, "%s is inside a pool; give its mount point, %s", path,
                           mount.point);
    return problem_set(problem, -ENOENT,
                       "no pool is mounted on %s, and no disk of one is there. If the pool is not "
                       "mounted, give its directories",
                       path);
}

static int call_once(const struct target *target, struct call *call)
{
    enum command command = call->request.command;
    bool writes = command_is_job(command) && command != COMMAND_CHECK;
    struct pool_options options = {.access = writes ? POOL_WRITE_LATER : POOL_READ,
                                   .disk_timeout_ms = target->hurried ? HURRIED_DISK_TIMEOUT_MS : 0,
                                   .hurried = target->hurried};
    struct pool *pool;
    struct server server;
    call->mount_point[0] = '\0';
    int error = connect_to_pool(target, connect_host(!command_is_job(command)), &options, &pool,
                                &server, &call->problem);
    if (error == -ENOENT && target->count == 1)
        return explain_lone_path(target->directories[0], &call->problem);
    return error ? error : pool ? call_self(pool, call) : call_server(&server, call);
}

int client_call(const struct target *target, struct call *call)
{
    if (command_is_job(call->request.command))
        catch_interrupts();
    /* Whoever had the pool open may let go of it between our hello and our request. */
    int error = call_once(target, call);
    if (error == -ESHUTDOWN)
        error = call_once(target, call);
    return error;
}

int client_read_pool(const struct target *target, const char *advice,
                     int (*work)(struct pool *pool, void *context), void *context,
                     struct problem *problem)
{
    struct pool *pool;
    struct control *control;
    int error =
        connect_to_unused_pool(target, connect_host(false),
                               &(struct pool_options){.access = POOL_READ}, advice, &pool, problem);
    if (!error)
        error = start_serving(pool, true, &control, problem);
    if (error)
        return error;
    catch_interrupts();
    error = work(pool, context);
    control_close(control);
    return error;
}
