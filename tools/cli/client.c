/* client.c: makes one request of a pool, mounted or not. A pool that nobody has open is opened here
 * and served over a socket all the same, so there is one path for both. */
#include "tools/cli/client.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/error.h"
#include "fs/control/control.h"
#include "fs/control/text.h"
#include "tools/cli/cli.h"
#include "tools/cli/meter.h"
#include "tools/common/progress_bar.h"

enum {
    TICK_MS = 100,
    HURRIED_DISK_TIMEOUT_MS = 1500
};

/* Who may send requests to a pool that this process has opened. */
enum audience {
    THIS_PROCESS_ONLY,
    OTHER_TOOLS_TOO
};

static atomic_int caught_signal; /* 0 until there has been one */

static void note_interrupt(int signal_number)
{
    caught_signal = signal_number;
}

/* Each signal is caught once, so that a second one ends the process. */
static void catch_interrupts(void)
{
    struct sigaction action = {.sa_handler = note_interrupt,
                               .sa_flags = SA_RESTART | (int)SA_RESETHAND};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

bool client_interrupted(void)
{
    return caught_signal != 0;
}

static void show_notice(const json_t *message)
{
    char *notice = text_get(message, "notice");
    if (!notice)
        return;
    if (json_get_bool(message, "warning"))
        cli_warn("%s", notice);
    else
        cli_note("%s", notice);
    free(notice);
}

/* Handles one of the messages in fs/control/control.h. An error ends the call. */
static int take_message(struct call *call, json_t *message, bool *is_last)
{
    show_notice(message);
    meter_show(json_object_get(message, "progress"));
    json_t *item = json_object_get(message, "item");
    if (item) {
        bool go_on = call->on_item(call->context, item);
        if (!go_on)
            return -EINTR;
    }
    *is_last = json_object_get(message, "status") != NULL;
    if (!*is_last)
        return 0;
    call->result = json_incref(json_object_get(message, "result"));
    return connect_outcome(message, &call->problem);
}

/* Ctrl-C cancels the job. SIGTERM is what a shutdown sends, so the job is to go on after that. The
 * server can still send its report. If these calls fail it has gone, which the next read shows. */
static void ask_to_stop(int socket)
{
    /* The byte outlasts this process, so a second Ctrl-C does not undo the first. */
    char byte = caught_signal == SIGTERM ? CONTROL_INTERRUPT_BYTE : CONTROL_CANCEL_BYTE;
    (void)send(socket, &byte, 1, MSG_NOSIGNAL);
    (void)shutdown(socket, SHUT_WR);
    cli_note("stopping...");
}

static int take_messages(struct channel_reader *reader, struct call *call)
{
    bool is_stopping = false;
    for (;;) {
        if (client_interrupted() && !is_stopping) {
            ask_to_stop(reader->socket);
            is_stopping = true;
        }
        json_t *message;
        int error = connect_receive(reader, TICK_MS, &message);
        if (error == -ETIMEDOUT)
            continue;
        if (error)
            return problem_set(&call->problem, error,
                               "the pool's daemon ended without an answer; see its log");
        bool is_last = false;
        error = take_message(call, message, &is_last);
        json_decref(message);
        if (error || is_last)
            return error;
    }
}

int client_listen(int socket, struct call *call)
{
    struct channel_reader reader = {.socket = socket, .line_max = REPLY_MAX_BYTES};
    int error = take_messages(&reader, call);
    progress_bar_clear();
    close(socket);
    channel_reader_free(&reader);
    return error;
}

static int listen_for_other_tools(struct pool *pool, struct control *control)
{
    struct pool_description description;
    TRY(control_describe(pool, &description));
    return control_listen(control, description.id);
}

/* Takes over the pool, and closes it if it fails. */
static int start_serving(struct pool *pool, enum audience audience, struct control **control,
                         struct problem *problem)
{
    int error = control_new_for_tool(pool, control);
    if (!error && audience == OTHER_TOOLS_TOO) {
        error = listen_for_other_tools(pool, *control);
        if (error)
            control_close(*control);
    }
    if (error)
        problem_describe(problem, "cannot work on the pool: %s", strerror(-error));
    return error;
}

static int call_own_server(struct control *control, struct call *call)
{
    int socket = control_connect_self(control);
    if (socket < 0)
        return problem_set(&call->problem, socket, "cannot start: %s", strerror(-socket));
    channel_send(socket, request_encode(&call->request));
    return client_listen(socket, call);
}

/* Takes over a pool that this process has opened, and closes it after the call. */
static int call_opened_pool(struct pool *pool, struct call *call)
{
    /* A job lasts long enough that other tools may want to watch it, or to cancel it. */
    bool is_job = command_is_job(call->request.command);
    enum audience audience = is_job ? OTHER_TOOLS_TOO : THIS_PROCESS_ONLY;
    struct control *control;
    TRY(start_serving(pool, audience, &control, &call->problem));
    int error = call_own_server(control, call);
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
    if (target_resolve(directory, TARGET_TIMEOUT_MS, resolved) != 0)
        return false;
    struct mount_info mount;
    if (mounts_find(resolved, &mount) != 0)
        return false;
    return strcmp(mount.device, server->name.device) == 0;
}

static int call_server(const struct server *server, struct call *call)
{
    bool has_new_disk = call->request.directory[0] != '\0';
    if (has_new_disk && lies_in_mount(call->request.directory, server))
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
    int error = mounts_find(path, &mount);
    if (!error && mount.is_sdfs)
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
    bool is_job = command_is_job(command);
    bool writes = is_job && command != COMMAND_CHECK;
    const struct host *host = connect_host(is_job ? PRINT_ALL_EVENTS : PRINT_PLAIN_WARNINGS);
    struct pool_options options = {.access = writes ? POOL_WRITE_LATER : POOL_READ,
                                   .disk_timeout_ms = target->hurried ? HURRIED_DISK_TIMEOUT_MS : 0,
                                   .hurried = target->hurried};
    call->mount_point[0] = '\0';

    struct connection connection;
    int error = connect_to_pool(target, host, &options, &connection, &call->problem);
    if (error == -ENOENT && target->count == 1)
        return explain_lone_path(target->directories[0], &call->problem);
    if (error)
        return error;
    if (connection.kind == CONNECTION_OPENED_POOL)
        return call_opened_pool(connection.pool, call);
    return call_server(&connection.server, call);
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
    const struct host *host = connect_host(PRINT_ALL_EVENTS);
    const struct pool_options options = {.access = POOL_READ};
    struct pool *pool;
    TRY(connect_to_unused_pool(target, host, &options, advice, &pool, problem));
    struct control *control;
    TRY(start_serving(pool, OTHER_TOOLS_TOO, &control, problem));
    catch_interrupts();
    int error = work(pool, context);
    control_close(control);
    return error;
}
