/* waits.c: a query that needs a late disk waits on one of a few threads. Any more are parked, with
 * no thread, and each waiting thread takes over a parked query when its own has ended.
 *
 * Invariant: queries are parked only while every place for a waiting thread is taken. */
#include "fs/fuse/waits.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"

enum {
    WAITING_THREADS_MAX = OPERATIONS_THREADS_MAX / 8 /* each may hold a whole run in memory */
};

struct parked {
    struct parked *next;
    struct fuse_query query;
    char name[];
};

/* One thread's attempts. */
struct server {
    const struct fuse_query *query;
    bool has_place; /* among the waiting threads */
    bool was_refused;
};

static struct mutex lock = MUTEX_INITIALIZER;
static unsigned waiting_threads;
static struct parked *first_parked, **parked_tail = &first_parked;
static atomic_bool stopping;

void waits_stop(void)
{
    stopping = true;
}

/* Needs the lock. The caller frees the result. */
static struct parked *unpark(struct parked **link)
{
    struct parked *parked = *link;
    *link = parked->next;
    if (!*link)
        parked_tail = link;
    return parked;
}

static void answer_interrupted_parked(void)
{
    mutex_lock(&lock);
    for (struct parked **link = &first_parked; *link;) {
        if (!fuse_req_interrupted((*link)->query.request)) {
            link = &(*link)->next;
            continue;
        }
        struct parked *parked = unpark(link);
        fuse_reply_err(parked->query.request, EINTR);
        free(parked);
    }
    mutex_unlock(&lock);
}

/* Needs the lock. */
static bool take_place(struct server *server)
{
    if (!server->has_place && waiting_threads < WAITING_THREADS_MAX) {
        waiting_threads++;
        server->has_place = true;
    }
    return server->has_place;
}

/* It is asked only while the query is waiting for a late disk. */
static bool must_stop_waiting(void *context)
{
    struct server *server = context;
    if (stopping || fuse_req_interrupted(server->query->request))
        return true;
    if (server->has_place) {
        answer_interrupted_parked();
        return false;
    }
    mutex_lock(&lock);
    server->was_refused |= !take_place(server);
    mutex_unlock(&lock);
    return !server->has_place;
}

/* Gives -EAGAIN if a place has come free, so that the query is to be tried again at once. */
static int park(struct server *server)
{
    const char *name = server->query->name ? server->query->name : "";
    struct parked *parked = malloc(sizeof *parked + strlen(name) + 1);
    if (!parked)
        return -ENOMEM;
    *parked = (struct parked){.query = *server->query};
    parked->query.name = memcpy(parked->name, name, strlen(name) + 1);

    mutex_lock(&lock);
    bool has_place = take_place(server);
    if (!has_place) {
        *parked_tail = parked;
        parked_tail = &parked->next;
    }
    mutex_unlock(&lock);
    if (has_place)
        free(parked);
    return has_place ? -EAGAIN : 0;
}

static void serve(struct server *server, const struct fuse_query *query)
{
    int error;
    server->query = query;
    do {
        server->was_refused = false;
        error = query->attempt(query);
        if (error == -ETIMEDOUT && server->was_refused)
            error = park(server);
    } while (error == -EAGAIN && server->was_refused);
    if (error == -ETIMEDOUT)
        error = fuse_req_interrupted(query->request) ? -EINTR : -EIO;
    if (error)
        fuse_reply_err(query->request, -error);
}

/* Returns NULL, and gives up the thread's place, if there is none. */
static struct parked *take_parked(void)
{
    mutex_lock(&lock);
    struct parked *parked = first_parked ? unpark(&first_parked) : NULL;
    if (!parked)
        waiting_threads--;
    mutex_unlock(&lock);
    return parked;
}

void waits_serve(struct fuse_query query)
{
    struct server server = {0};
    thread_set_interrupt(must_stop_waiting, &server);
    serve(&server, &query);
    while (server.has_place) {
        struct parked *parked = take_parked();
        if (!parked)
            break;
        serve(&server, &parked->query);
        free(parked);
    }
    thread_clear_interrupt();
}
