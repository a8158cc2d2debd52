/* waits.c: limits how many threads wait for late disks.
 *
 * A thread needs one of a few permits to go on waiting for a late disk. If there is none, it gives
 * up the attempt and parks its query, which then has no thread. A thread that has a permit takes
 * over the parked queries, one by one, when its own has ended.
 *
 * Invariant: queries are parked only while every permit is taken. */
#include "fs/fuse/waits.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"

enum {
    /* There are few because each waiting thread may hold a whole run in memory. */
    PERMITS = OPERATIONS_THREADS_MAX / 8
};

struct parked {
    struct parked *next;
    struct fuse_query query;
    char name[]; /* the query's name points here */
};

/* The state of one thread while it is in waits_serve. */
struct worker {
    const struct fuse_query *query;
    bool has_permit;
    bool was_refused; /* the present attempt asked for a permit and got none */
};

enum park_result {
    PARK_DONE,
    PARK_GOT_PERMIT, /* one has come free, so the query is not parked but tried again */
    PARK_NO_MEMORY
};

/* The lock guards the three variables below it. */
static struct mutex lock = MUTEX_INITIALIZER;
static unsigned permits_taken;
static struct parked *first_parked;
static struct parked **parked_tail = &first_parked;

static atomic_bool stopping;

void waits_stop(void)
{
    stopping = true;
}

/* Takes the query that `link` points to off the list. The caller frees it. */
static struct parked *unpark(struct parked **link)
{
    ASSERT(mutex_is_held(&lock));
    struct parked *parked = *link;
    *link = parked->next;
    if (!*link)
        parked_tail = link;
    return parked;
}

/* A parked query has no thread to notice its interrupt, so the waiting threads look for it. */
static void answer_interrupted_parked(void)
{
    mutex_lock(&lock);
    struct parked **link = &first_parked;
    while (*link) {
        if (fuse_req_interrupted((*link)->query.request)) {
            struct parked *parked = unpark(link);
            fuse_reply_err(parked->query.request, EINTR);
            free(parked);
        } else {
            link = &(*link)->next;
        }
    }
    mutex_unlock(&lock);
}

static void take_permit_if_free(struct worker *worker)
{
    ASSERT(mutex_is_held(&lock));
    if (!worker->has_permit && permits_taken < PERMITS) {
        permits_taken++;
        worker->has_permit = true;
    }
}

/* This is the thread's interrupt check, which is asked only while it waits for a late disk. */
static bool must_stop_waiting(void *context)
{
    struct worker *worker = context;
    if (stopping || fuse_req_interrupted(worker->query->request))
        return true;
    if (worker->has_permit) {
        answer_interrupted_parked();
        return false;
    }
    mutex_lock(&lock);
    take_permit_if_free(worker);
    mutex_unlock(&lock);
    if (worker->has_permit)
        return false;
    worker->was_refused = true;
    return true;
}

static enum park_result park(struct worker *worker)
{
    const char *name = worker->query->name ? worker->query->name : "";
    size_t name_bytes = strlen(name) + 1;
    struct parked *parked = malloc(sizeof *parked + name_bytes);
    if (!parked)
        return PARK_NO_MEMORY;
    *parked = (struct parked){.query = *worker->query};
    memcpy(parked->name, name, name_bytes);
    parked->query.name = parked->name;

    mutex_lock(&lock);
    take_permit_if_free(worker);
    if (!worker->has_permit) {
        *parked_tail = parked;
        parked_tail = &parked->next;
    }
    mutex_unlock(&lock);
    if (!worker->has_permit)
        return PARK_DONE;
    free(parked);
    return PARK_GOT_PERMIT;
}

/* Returns 0 once the query is answered or parked, and otherwise the error to answer it with. */
static int attempt_or_park(struct worker *worker)
{
    for (;;) {
        worker->was_refused = false;
        int error = worker->query->attempt(worker->query);
        if (error != -ETIMEDOUT || !worker->was_refused)
            return error;
        enum park_result result = park(worker);
        if (result == PARK_DONE)
            return 0;
        if (result == PARK_NO_MEMORY)
            return -ENOMEM;
    }
}

static void serve(struct worker *worker, const struct fuse_query *query)
{
    worker->query = query;
    int error = attempt_or_park(worker);
    if (error == -ETIMEDOUT)
        error = fuse_req_interrupted(query->request) ? -EINTR : -EIO;
    if (error)
        fuse_reply_err(query->request, -error);
}

/* Returns the oldest parked query. If there is none, it gives back the thread's permit and returns
 * NULL. One hold of the lock covers both, which keeps the invariant. */
static struct parked *take_parked_or_return_permit(struct worker *worker)
{
    struct parked *parked = NULL;
    mutex_lock(&lock);
    if (first_parked) {
        ASSERT(permits_taken == PERMITS);
        parked = unpark(&first_parked);
    } else {
        permits_taken--;
        worker->has_permit = false;
    }
    mutex_unlock(&lock);
    return parked;
}

void waits_serve(struct fuse_query query)
{
    struct worker worker = {0};
    thread_set_interrupt(must_stop_waiting, &worker);
    serve(&worker, &query);
    while (worker.has_permit) {
        struct parked *parked = take_parked_or_return_permit(&worker);
        if (!parked)
            break;
        serve(&worker, &parked->query);
        free(parked);
    }
    thread_clear_interrupt();
}
