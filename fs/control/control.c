/* control.c: serves the tools while this process has a pool open.
 *
 * One thread accepts connections, and each client gets a thread. A job gets one more, so that the
 * client's thread is free to send progress and to notice a hang-up.
 *
 *     open ---control_quiesce---> closing ---control_close---> closed
 *
 * 1. A request uses the pool only between enter_pool and leave_pool, and none enters once the
 *    server is closing. So the pool can be closed when the last has left.
 * 2. At most one of those requests is a job.
 * 3. The server is freed only after every client's thread has finished with it. */
#include "fs/control/control.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/base/error.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/control/channel.h"
#include "fs/control/commands.h"
#include "fs/control/events.h"
#include "fs/control/held.h"

enum {
    CLIENTS_MAX = 32,
    REQUEST_TIMEOUT_MS = 3000,
    TICK_MS = 200,
    RETRY_MS = 10,
    NO_LISTENER = -1,
    DETACH_TIMEOUT_MS = 2000, /* for the kernel to let go of a mount that was unmounted */
};

struct control {
    struct pool *pool;
    struct upkeep *upkeep;
    bool is_mounted;
    struct control_mount mount; /* only if it is mounted */
    int listener;
    pthread_t acceptor;

    /* The lock guards all that follows. `closing` may also be read without it. */
    struct mutex lock;
    pthread_cond_t changed;
    unsigned clients;
    unsigned pool_users;
    const char *job; /* the name of the running job, or NULL */
    atomic_bool closing;
    bool closed;
    int close_error;
};

enum client_origin {
    CLIENT_IN_THIS_PROCESS,
    CLIENT_IN_ANOTHER_PROCESS
};

/* It belongs to the client's thread, which lends `call` and `job_error` to the job's thread. */
struct client {
    struct control *control;
    int socket;
    enum client_origin origin;
    struct mutex send_lock;
    struct request request;
    struct command_call call;
    int job_error;
};

/* Takes over the message. A failure ends the connection, so a client never misses one unawares. */
static int send_message(struct client *client, json_t *message)
{
    mutex_lock(&client->send_lock);
    int error = channel_send_until(client->socket, message, &client->control->closing);
    if (error)
        shutdown(client->socket, SHUT_RDWR);
    mutex_unlock(&client->send_lock);
    return error;
}

static int send_item(void *client, json_t *item)
{
    json_t *message = json_put(json_object(), "item", item);
    return send_message(client, message);
}

/* Takes over `result`, which may be NULL. */
static json_t *last_message(int error, const char *problem, json_t *result)
{
    json_t *message = json_pack("{si so?}", "status", -error, "result", result);
    return text_put(message, "problem", error ? problem : "");
}

static bool hangs_up_within(const struct client *client, int timeout_ms)
{
    struct pollfd connection = {.fd = client->socket, .events = POLLRDHUP};
    return poll(&connection, 1, timeout_ms) > 0;
}

/* This is true from the moment that umount returns, which is before the FUSE loop has noticed. */
static bool is_closing(struct control *control)
{
    /* The lock keeps `fuse_fd` open, as control_quiesce comes before it is closed. */
    mutex_lock(&control->lock);
    bool closing = control->closing;
    if (!closing && control->is_mounted) {
        struct pollfd device = {.fd = control->mount.fuse_fd};
        closing = poll(&device, 1, 0) > 0;
    }
    mutex_unlock(&control->lock);
    return closing;
}

static int enter_pool(struct client *client)
{
    struct control *control = client->control;
    struct problem *problem = &client->call.problem;
    bool is_job = command_is_job(client->request.command);
    int error = 0;
    mutex_lock(&control->lock);
    if (control->closing) {
        error = problem_set(problem, -ESHUTDOWN, "the pool is being closed; try again");
    } else if (is_job && control->job) {
        error = problem_set(problem, -EBUSY,
                            "the pool is busy with %s. Wait for that to end, or stop it with "
                            "`sdfs-scrub cancel`",
                            control->job);
    } else if (is_job && !control->is_mounted && client->origin != CLIENT_IN_THIS_PROCESS) {
        error = problem_set(problem, -EBUSY, "the pool is in use by process %d; wait for it to end",
                            getpid());
    } else {
        control->pool_users++;
        if (is_job)
            control->job = COMMAND_NAMES[client->request.command];
    }
    mutex_unlock(&control->lock);
    return error;
}

static void leave_pool(struct client *client)
{
    struct control *control = client->control;
    mutex_lock(&control->lock);
    ASSERT(control->pool_users > 0);
    control->pool_users--;
    if (command_is_job(client->request.command))
        control->job = NULL;
    condition_wake(&control->changed);
    mutex_unlock(&control->lock);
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
    while (events_next(cursor, EVENTS_NO_WAIT, &event) == 0) {
        json_t *message = json_object();
        message = json_put_bool(message, "warning", events_is_warning(event.kind));
        message = text_put(message, "notice", event.text);
        send_message(client, message);
    }
}

static void send_progress(struct client *client)
{
    json_t *progress = commands_progress(client->control->upkeep);
    json_t *message = json_put(json_object(), "progress", progress);
    send_message(client, message);
}

/* Tells whether the client's job is to end, and how. control.h says how a client asks for that. */
static bool should_end_job(const struct client *client, enum command_ending *ending)
{
    struct pollfd connection = {.fd = client->socket, .events = POLLRDHUP};
    *ending = COMMAND_INTERRUPTED;
    if (poll(&connection, 1, 0) <= 0)
        return client->control->closing;
    char byte;
    bool has_vanished = (connection.revents & POLLHUP) != 0;
    bool has_sent_byte = recv(client->socket, &byte, 1, MSG_PEEK | MSG_DONTWAIT) == 1;
    if (has_sent_byte ? byte == CONTROL_CANCEL_BYTE : !has_vanished)
        *ending = COMMAND_CANCELLED;
    return true;
}

/* Runs the job on a thread of its own, and keeps the client informed until it ends. */
static int run_job(struct client *client)
{
    struct control *control = client->control;
    uint64_t cursor = events_cursor();
    pthread_t thread;
    int error = thread_start(&thread, "sdfs-job", job_thread, client);
    if (error)
        return problem_set(&client->call.problem, error, "cannot start: %s", strerror(-error));
    for (;;) {
        bool ended = thread_join_within(thread, TICK_MS);
        pass_on_events(client, &cursor);
        if (ended)
            return client->job_error;
        /* It is told again at each tick, as the job may not have begun at the first. */
        enum command_ending ending;
        if (should_end_job(client, &ending))
            upkeep_end_command(control->upkeep, ending);
        send_progress(client);
    }
}

static int run_command(struct client *client)
{
    TRY(enter_pool(client));
    int error;
    if (command_is_job(client->request.command))
        error = run_job(client);
    else
        error = commands_execute(&client->call);
    leave_pool(client);
    return error;
}

static int sync_pool(struct client *client)
{
    TRY(enter_pool(client));
    int error = pool_sync(client->control->pool);
    leave_pool(client);
    return error;
}

/* Returns what pool_close did. */
static int wait_until_closed(struct control *control)
{
    mutex_lock(&control->lock);
    while (!control->closed)
        condition_wait(&control->changed, &control->lock);
    int error = control->close_error;
    mutex_unlock(&control->lock);
    return error;
}

/* The client unmounts once it has our first message, and then hangs up. */
static void let_client_unmount(struct client *client)
{
    struct control *control = client->control;
    send_item(client, json_object());
    while (!control->closing && !hangs_up_within(client, TICK_MS))
        continue;
    int64_t deadline_ms = clock_now_ms() + DETACH_TIMEOUT_MS;
    while (!is_closing(control) && clock_now_ms() < deadline_ms)
        clock_sleep_ms(RETRY_MS);
}

/* Tells the client whether everything was saved. -EBUSY means that it was, but that the mount lives
 * on elsewhere. */
static int answer_unmount(struct client *client)
{
    let_client_unmount(client);
    int error;
    if (is_closing(client->control)) {
        error = wait_until_closed(client->control);
    } else {
        error = sync_pool(client);
        if (!error)
            return problem_set(
                &client->call.problem, -EBUSY,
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

static int answer_hello(struct client *client)
{
    struct control *control = client->control;
    json_t *hello = json_object();
    hello = json_put_bool(hello, "closing", is_closing(control));
    hello = json_put(hello, "held", held_list());
    hello = text_put(hello, "mount_point", control->is_mounted ? control->mount.point : "");
    client->call.result = hello;
    return 0;
}

static int read_request(struct client *client)
{
    struct channel_reader reader = {.socket = client->socket, .line_max = REQUEST_MAX_BYTES};
    struct problem *problem = &client->call.problem;
    const char *line;
    ssize_t length = channel_read(&reader, REQUEST_TIMEOUT_MS, &line);
    int error;
    if (length < 0) {
        error = (int)length;
        problem_describe(problem, "no request was read: %s", strerror(-error));
    } else {
        error = request_parse(line, (size_t)length, &client->request, problem);
    }
    channel_reader_free(&reader);
    return error;
}

static int serve(struct client *client)
{
    TRY(read_request(client));
    if (client->request.command == COMMAND_HELLO)
        return answer_hello(client);
    if (client->request.command == COMMAND_UNMOUNT)
        return answer_unmount(client);
    return run_command(client);
}

static void *client_thread(void *context)
{
    struct client *client = context;
    struct control *control = client->control;
    int error = serve(client);
    json_t *message = last_message(error, client->call.problem.text, client->call.result);
    send_message(client, message);
    close(client->socket);
    free(client);

    mutex_lock(&control->lock);
    control->clients--;
    condition_wake(&control->changed);
    mutex_unlock(&control->lock);
    return NULL;
}

/* Takes over the socket if it succeeds. */
static int start_client(struct control *control, int socket, enum client_origin origin)
{
    struct client *client = malloc(sizeof *client);
    if (!client)
        return -ENOMEM;
    *client = (struct client){.control = control,
                              .socket = socket,
                              .origin = origin,
                              .send_lock = MUTEX_INITIALIZER,
                              .call = {.pool = control->pool,
                                       .upkeep = control->upkeep,
                                       .mount_is_read_only = control->mount.is_read_only,
                                       .request = &client->request,
                                       .send_item = send_item,
                                       .context = client}};
    pthread_t thread;
    int error = -EAGAIN;
    mutex_lock(&control->lock);
    if (control->clients < CLIENTS_MAX)
        error = thread_start(&thread, "sdfs-client", client_thread, client);
    if (!error) {
        control->clients++;
        must(pthread_detach(thread));
    }
    mutex_unlock(&control->lock);
    if (error)
        free(client);
    return error;
}

static bool peer_is_allowed(int socket)
{
    struct ucred peer;
    if (channel_peer(socket, &peer) != 0)
        return false;
    return peer.uid == 0 || peer.uid == geteuid();
}

static void refuse(int socket, int error, const char *reason)
{
    channel_send(socket, last_message(error, reason, NULL));
    close(socket);
}

/* Another user is turned away here, before it can cost a thread or have a byte parsed. */
static void admit(struct control *control, int socket)
{
    if (!peer_is_allowed(socket)) {
        refuse(socket, -EACCES, "only root and the user who opened the pool may control it");
        return;
    }
    int error = start_client(control, socket, CLIENT_IN_ANOTHER_PROCESS);
    if (error)
        refuse(socket, error, "too many commands are running on the pool; try again");
}

/* It ends when control_close shuts the listener down. */
static void *acceptor_thread(void *context)
{
    struct control *control = context;
    for (;;) {
        struct pollfd listener = {.fd = control->listener, .events = POLLIN};
        int ready = poll(&listener, 1, -1);
        if (ready > 0 && (listener.revents & POLLHUP))
            return NULL;
        int socket = accept4(control->listener, NULL, NULL, SOCK_CLOEXEC);
        if (socket >= 0)
            admit(control, socket);
        else
            clock_sleep_ms(RETRY_MS); /* descriptors or memory may be short for a while */
    }
}

/* `settings` has the pool and the mount filled in. */
static int new_control(const struct control *settings, struct control **out)
{
    struct upkeep *upkeep = NULL;
    bool background = settings->is_mounted;
    int error = -ENOMEM;
    struct control *control = malloc(sizeof *control);
    if (control)
        error = upkeep_new(settings->pool, background, &upkeep);
    if (error) {
        free(control);
        pool_close(settings->pool);
        return error;
    }
    *control = *settings;
    control->upkeep = upkeep;
    control->listener = NO_LISTENER;
    mutex_init(&control->lock);
    condition_init(&control->changed);
    *out = control;
    return 0;
}

int control_new_for_mount(struct pool *pool, const struct control_mount *mount,
                          struct control **out)
{
    struct control settings = {.pool = pool, .is_mounted = true, .mount = *mount};
    return new_control(&settings, out);
}

int control_new_for_tool(struct pool *pool, struct control **out)
{
    struct control settings = {.pool = pool, .is_mounted = false};
    return new_control(&settings, out);
}

int control_listen(struct control *control, const char *pool_id)
{
    struct channel_name name;
    snprintf(name.pool_id, sizeof name.pool_id, "%s", pool_id);
    snprintf(name.device, sizeof name.device, "%s",
             control->is_mounted ? control->mount.device : "-");
    int listener = channel_listen(&name);
    if (listener < 0)
        return listener;
    control->listener = listener;
    int error = thread_start(&control->acceptor, "sdfs-control", acceptor_thread, control);
    if (error) {
        close(listener);
        control->listener = NO_LISTENER;
    }
    return error;
}

int control_connect_self(struct control *control)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return -errno;
    int error = start_client(control, ends[0], CLIENT_IN_THIS_PROCESS);
    if (error) {
        close(ends[0]);
        close(ends[1]);
        return error;
    }
    return ends[1];
}

void control_quiesce(struct control *control)
{
    mutex_lock(&control->lock);
    control->closing = true;
    while (control->pool_users > 0)
        condition_wait(&control->changed, &control->lock);
    mutex_unlock(&control->lock);
}

int control_close(struct control *control)
{
    control_quiesce(control);
    upkeep_free(control->upkeep);
    int error = pool_close(control->pool);

    /* It has listened until now, so that other tools wait for the last commit. */
    if (control->listener != NO_LISTENER) {
        shutdown(control->listener, SHUT_RDWR);
        thread_join(control->acceptor);
        close(control->listener);
    }
    mutex_lock(&control->lock);
    control->closed = true;
    control->close_error = error;
    condition_wake(&control->changed);
    while (control->clients > 0)
        condition_wait(&control->changed, &control->lock);
    mutex_unlock(&control->lock);
    free(control);
    return error;
}

int control_describe(struct pool *pool, struct pool_description *out)
{
    struct pool_status *status = malloc(sizeof *status);
    if (!status)
        return -ENOMEM;
    pool_status(pool, status);
    text_hex(out->id, status->id, POOL_ID_BYTES);
    out->writable = status->writable;
    free(status);
    return 0;
}
