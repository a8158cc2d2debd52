/* control.c: serves the tools while this process has a pool open. One thread for each client, and
 * one more for a job. */
#include "fs/control/control.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/control/channel.h"
#include "fs/control/commands.h"
#include "fs/control/events.h"
#include "fs/control/held.h"
#include "fs/control/text.h"

enum {
    CLIENTS_MAX = 32,
    REQUEST_TIMEOUT_MS = 3000,
    TICK_MS = 200,
    DETACH_TIMEOUT_MS = 2000, /* for the kernel to let go of a mount that was unmounted */
};

struct control {
    struct pool *pool;
    struct upkeep *upkeep;
    struct control_mount mount; /* `point` is NULL in a tool */
    int listener;
    pthread_t acceptor;

    pthread_mutex_t lock; /* for what follows */
    pthread_cond_t changed;
    unsigned clients, pool_users;
    const char *job; /* the name of the one that is running */
    atomic_bool closing;
    bool closed;
    int close_error;
};

struct client {
    struct control *control;
    int socket;
    bool is_self;
    pthread_mutex_t send_lock;
    struct request request;
    struct command_call call;
    int job_error;
};

static int send_message(struct client *client, json_t *message)
{
    pthread_mutex_lock(&client->send_lock);
    int error = channel_send(client->socket, message, &client->control->closing);
    if (error)
        shutdown(client->socket, SHUT_RDWR);
    pthread_mutex_unlock(&client->send_lock);
    return error;
}

static int send_item(void *client, json_t *item)
{
    return send_message(client, json_pack("{so}", "item", item));
}

static json_t *last_message(int error, const char *problem, json_t *result)
{
    return text_put(json_pack("{si so?}", "status", -error, "result", result), "problem",
                    error ? problem : "");
}

static bool has_hung_up(const struct client *client, int timeout_ms)
{
    return poll(&(struct pollfd){client->socket, POLLRDHUP, 0}, 1, timeout_ms) > 0;
}

/* True from the moment umount returns, which is before the FUSE loop has noticed. */
static bool is_closing(struct control *control)
{
    pthread_mutex_lock(&control->lock);
    bool closing =
        control->closing ||
        (control->mount.point && poll(&(struct pollfd){control->mount.fuse_fd, 0, 0}, 1, 0) > 0);
    pthread_mutex_unlock(&control->lock);
    return closing;
}

static int enter_pool(struct client *client)
{
    struct control *control = client->control;
    struct problem *problem = &client->call.problem;
    bool is_job = command_is_job(client->request.command);
    int error = 0;
    pthread_mutex_lock(&control->lock);
    if (control->closing) {
        error = problem_set(problem, -ESHUTDOWN, "the pool is being closed; try again");
    } else if (is_job && control->job) {
        error = problem_set(problem, -EBUSY,
                            "the pool is busy with %s. Wait for that to end, or stop it with "
                            "`sdfs-scrub cancel`",
                            control->job);
    } else if (is_job && !control->mount.point && !client->is_self) {
        error = problem_set(problem, -EBUSY, "the pool is in use by process %d; wait for it to end",
                            getpid());
    } else {
        control->pool_users++;
        if (is_job)
            control->job = COMMAND_NAMES[client->request.command];
    }
    pthread_mutex_unlock(&control->lock);
    return error;
}

static void leave_pool(struct client *client)
{
    struct control *control = client->control;
    pthread_mutex_lock(&control->lock);
    control->pool_users--;
    if (command_is_job(client->request.command))
        control->job = NULL;
    pthread_cond_broadcast(&control->changed);
    pthread_mutex_unlock(&control->lock);
}

static void *job_thread(void *context)
{
    struct client *client = context;
    client->job_error = commands_execute(&client->call);
    return NULL;
}

static void pass_on_events(struct client *client, uint64_t *cursor)
{
    struct event_record event;
    while (events_next(cursor, 0, &event) == 0)
        send_message(client, text_put(json_pack("{sb}", "warning", events_is_warning(event.kind)),
                                      "notice", event.text));
}

static int watch_job(struct client *client)
{
    struct control *control = client->control;
    uint64_t cursor = events_cursor();
    pthread_t thread;
    int error = -pthread_create(&thread, NULL, job_thread, client);
    if (error)
        return problem_set(&client->call.problem, error, "cannot start: %s", strerror(-error));
    for (;;) {
        struct timespec deadline = clock_deadline(CLOCK_REALTIME, TICK_MS);
        bool ended = pthread_timedjoin_np(thread, NULL, &deadline) == 0;
        pass_on_events(client, &cursor);
        if (ended)
            return client->job_error;
        /* Again at each tick, as the job may not have begun at the first. */
        if (control->closing || has_hung_up(client, 0))
            upkeep_cancel(control->upkeep);
        send_message(client, json_pack("{so}", "progress", commands_progress(control->upkeep)));
    }
}

static int use_pool(struct client *client, int (*work)(struct client *client))
{
    int error = enter_pool(client);
    if (!error) {
        error = work(client);
        leave_pool(client);
    }
    return error;
}

static int run_command(struct client *client)
{
    return command_is_job(client->request.command) ? watch_job(client)
                                                   : commands_execute(&client->call);
}

static int sync_pool(struct client *client)
{
    return pool_sync(client->control->pool);
}

/* The client unmounts once it has our first message, and then hangs up. */
static int await_close(struct client *client)
{
    struct control *control = client->control;
    send_item(client, json_object());
    while (!control->closing && !has_hung_up(client, TICK_MS))
        continue;
    for (int64_t end_ms = clock_now_ms() + DETACH_TIMEOUT_MS;
         !is_closing(control) && clock_now_ms() < end_ms;)
        clock_sleep_ms(10);

    int error;
    if (is_closing(control)) {
        pthread_mutex_lock(&control->lock);
        while (!control->closed)
            pthread_cond_wait(&control->changed, &control->lock);
        error = control->close_error;
        pthread_mutex_unlock(&control->lock);
    } else if ((error = use_pool(client, sync_pool)) == 0) {
        return problem_set(&client->call.problem, -EBUSY,
                           "unmounted here and all is saved, but the pool stays in use through a "
                           "bind mount or a container. Unmount it there too, or run `kill %d`",
                           getpid());
    }
    if (error)
        problem_describe(&client->call.problem,
                         "unmounted, but the last changes could not be saved: %s. The pool stands "
                         "as at its previous commit; see `sdfs status` on its directories",
                         strerror(-error));
    return error;
}

static int say_hello(struct client *client)
{
    struct control *control = client->control;
    json_t *hello = json_pack("{sb so}", "closing", is_closing(control), "held", held_list());
    client->call.result =
        text_put(hello, "mount_point", control->mount.point ? control->mount.point : "");
    return 0;
}

static int serve(struct client *client)
{
    struct channel_reader reader = {.socket = client->socket, .line_max = REQUEST_MAX_BYTES};
    struct problem *problem = &client->call.problem;
    const char *line;
    ssize_t length = channel_read(&reader, REQUEST_TIMEOUT_MS, &line);
    int error = length < 0 ? problem_set(problem, (int)length, "no request was read: %s",
                                         strerror((int)-length))
                           : request_parse(line, (size_t)length, &client->request, problem);
    free(reader.bytes);
    if (error)
        return error;
    if (client->request.command == COMMAND_HELLO)
        return say_hello(client);
    if (client->request.command == COMMAND_UNMOUNT)
        return await_close(client);
    return use_pool(client, run_command);
}

static void *client_thread(void *context)
{
    struct client *client = context;
    struct control *control = client->control;
    int error = serve(client);
    send_message(client, last_message(error, client->call.problem.text, client->call.result));
    close(client->socket);
    pthread_mutex_destroy(&client->send_lock);
    free(client);

    pthread_mutex_lock(&control->lock);
    control->clients--;
    pthread_cond_broadcast(&control->changed);
    pthread_mutex_unlock(&control->lock);
    return NULL;
}

/* Takes over the socket if it succeeds. */
static int start_client(struct control *control, int socket, bool is_self)
{
    struct client *client = malloc(sizeof *client);
    if (!client)
        return -ENOMEM;
    *client = (struct client){.control = control,
                              .socket = socket,
                              .is_self = is_self,
                              .send_lock = PTHREAD_MUTEX_INITIALIZER,
                              .call = {.pool = control->pool,
                                       .upkeep = control->upkeep,
                                       .request = &client->request,
                                       .send_item = send_item,
                                       .context = client}};
    pthread_t thread;
    pthread_mutex_lock(&control->lock);
    int error = control->clients < CLIENTS_MAX
                    ? -pthread_create(&thread, NULL, client_thread, client)
                    : -EAGAIN;
    if (!error) {
        control->clients++;
        pthread_detach(thread);
    }
    pthread_mutex_unlock(&control->lock);
    if (error)
        free(client);
    return error;
}

/* A stranger is turned away here, before it can cost a thread or have a byte parsed. */
static void admit(struct control *control, int socket)
{
    struct ucred peer;
    const char *refusal = "only root and the user who opened the pool may control it";
    int error = -EACCES;
    if (channel_peer(socket, &peer) == 0 && (peer.uid == 0 || peer.uid == geteuid())) {
        refusal = "too many commands are running on the pool; try again";
        error = start_client(control, socket, false);
    }
    if (error) {
        channel_send(socket, last_message(error, refusal, NULL), NULL);
        close(socket);
    }
}

static void *acceptor_thread(void *context)
{
    struct control *control = context;
    struct pollfd listener = {control->listener, POLLIN, 0};
    while (poll(&listener, 1, -1) < 0 || !(listener.revents & POLLHUP)) {
        int socket = accept4(control->listener, NULL, NULL, SOCK_CLOEXEC);
        if (socket >= 0)
            admit(control, socket);
        else
            clock_sleep_ms(10);
    }
    return NULL;
}

int control_new(struct pool *pool, const struct control_mount *mount, struct control **out)
{
    struct upkeep *upkeep = NULL;
    struct control *control = malloc(sizeof *control);
    int error = control ? upkeep_new(pool, mount != NULL, &upkeep) : -ENOMEM;
    if (error) {
        free(control);
        pool_close(pool);
        return error;
    }
    *control = (struct control){.pool = pool,
                                .upkeep = upkeep,
                                .mount = mount ? *mount : (struct control_mount){0},
                                .listener = -1,
                                .lock = PTHREAD_MUTEX_INITIALIZER,
                                .changed = PTHREAD_COND_INITIALIZER};
    *out = control;
    return 0;
}

int control_listen(struct control *control, const char *pool_id)
{
    struct channel_name name;
    snprintf(name.pool_id, sizeof name.pool_id, "%s", pool_id);
    snprintf(name.device, sizeof name.device, "%s",
             control->mount.point ? control->mount.device : "-");
    control->listener = channel_listen(&name);
    if (control->listener < 0)
        return control->listener;
    int error = -pthread_create(&control->acceptor, NULL, acceptor_thread, control);
    if (error) {
        close(control->listener);
        control->listener = -1;
    }
    return error;
}

int control_connect_self(struct control *control)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return -errno;
    int error = start_client(control, ends[0], true);
    if (error) {
        close(ends[0]);
        close(ends[1]);
    }
    return error ? error : ends[1];
}

void control_quiesce(struct control *control)
{
    pthread_mutex_lock(&control->lock);
    control->closing = true;
    while (control->pool_users > 0)
        pthread_cond_wait(&control->changed, &control->lock);
    pthread_mutex_unlock(&control->lock);
}

int control_close(struct control *control)
{
    control_quiesce(control);
    upkeep_free(control->upkeep);
    int error = pool_close(control->pool);

    if (control->listener >= 0) {
        shutdown(control->listener, SHUT_RDWR);
        pthread_join(control->acceptor, NULL);
        close(control->listener);
    }
    pthread_mutex_lock(&control->lock);
    control->closed = true;
    control->close_error = error;
    pthread_cond_broadcast(&control->changed);
    while (control->clients > 0)
        pthread_cond_wait(&control->changed, &control->lock);
    pthread_mutex_unlock(&control->lock);
    free(control);
    return error;
}

int control_describe(struct pool *pool, char id[2 * POOL_ID_BYTES + 1], bool *writable)
{
    struct pool_status *status = malloc(sizeof *status);
    if (!status)
        return -ENOMEM;
    pool_status(pool, status);
    text_hex(id, status->id, POOL_ID_BYTES);
    *writable = status->writable;
    free(status);
    return 0;
}
