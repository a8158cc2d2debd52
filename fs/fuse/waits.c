/* waits.c: a read that needs a late disk waits on one of a few threads. Any more are parked, with
 * no thread, and each waiting thread takes over a parked read when its own has ended.
 *
 * Invariant: reads are parked only while every place for a waiting thread is taken. */
#include "fs/fuse/waits.h"

#include <errno.h>
#include <stdatomic.h>

#include "fs/disk/thread.h"

enum {
    WAITING_THREADS_MAX = OPERATIONS_THREADS_MAX / 8 /* each may hold a whole run in memory */
};

struct parked_read {
    struct read_request read;
    struct parked_read *next;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static unsigned waiting_threads;
static struct parked_read *first_parked, **parked_tail = &first_parked;
static atomic_bool stopping;

void waits_stop(void)
{
    stopping = true;
}

static bool is_interrupted(void *request)
{
    return stopping || fuse_req_interrupted(request);
}

void waits_allow_interrupt(fuse_req_t request)
{
    thread_set_interrupt(is_interrupted, request);
}

int waits_error(fuse_req_t request)
{
    return fuse_req_interrupted(request) ? EINTR : EIO;
}

/* Needs the lock. */
static struct read_request unpark(struct parked_read **link)
{
    struct parked_read *parked = *link;
    struct read_request read = parked->read;
    *link = parked->next;
    if (!*link)
        parked_tail = link;
    free(parked);
    return read;
}

static void answer_interrupted_parked_reads(void)
{
    mutex_lock(&lock);
    for (struct parked_read **link = &first_parked; *link;) {
        if (fuse_req_interrupted((*link)->read.request))
            fuse_reply_err(unpark(link).request, EINTR);
        else
            link = &(*link)->next;
    }
    mutex_unlock(&lock);
}

struct server {
    struct read_request read;
    bool has_place; /* among the waiting threads */
    bool was_refused;
};

/* Needs the lock. */
static bool take_place(struct server *server)
{
    server->has_place = waiting_threads < WAITING_THREADS_MAX;
    waiting_threads += server->has_place;
    return server->has_place;
}

/* It is asked only while the read is waiting for a late disk. */
static bool must_stop_waiting(void *context)
{
    struct server *server = context;
    if (is_interrupted(server->read.request))
        return true;
    if (server->has_place) {
        answer_interrupted_parked_reads();
        return false;
    }
    mutex_lock(&lock);
    server->was_refused |= !take_place(server);
    mutex_unlock(&lock);
    return !server->has_place;
}

/* Returns false if the read is to be tried again at once. */
static bool park(struct server *server)
{
    struct parked_read *parked = malloc(sizeof *parked);
    if (!parked) {
        fuse_reply_err(server->read.request, ENOMEM);
        return true;
    }
    *parked = (struct parked_read){.read = server->read};
    mutex_lock(&lock);
    bool must_park = !server->has_place && !take_place(server);
    if (must_park) {
        *parked_tail = parked;
        parked_tail = &parked->next;
    }
    mutex_unlock(&lock);
    if (!must_park)
        free(parked);
    return must_park;
}

/* Returns false, and gives up the thread's place, if there is none. */
static bool take_parked_read(struct server *server)
{
    mutex_lock(&lock);
    bool found = first_parked;
    if (found)
        server->read = unpark(&first_parked);
    else
        waiting_threads--;
    mutex_unlock(&lock);
    return found;
}

/* Returns false if the read is to be tried again. */
static bool try_read(struct server *server)
{
    fuse_req_t request = server->read.request;
    server->was_refused = false;
    int error = server->read.attempt(&server->read);
    if (error == -ETIMEDOUT && server->was_refused)
        return park(server);
    if (error)
        fuse_reply_err(request, error == -ETIMEDOUT ? waits_error(request) : EIO);
    return true;
}

void waits_serve_read(struct read_request read)
{
    struct server server = {.read = read};
    thread_set_interrupt(must_stop_waiting, &server);
    do {
        while (!try_read(&server))
            continue;
    } while (server.has_place && take_parked_read(&server));
    thread_set_interrupt(NULL, NULL);
}
