/* loop.c: receives FUSE requests, and decides which thread handles each.
 *
 * Waking a thread costs more than most requests do. So one worker thread is the listener: it
 * receives a request, handles it itself, and busy-polls briefly for the next before it sleeps.
 *
 *     idle ---summoned---> listening ---request---> handling
 *      ^                       ^                       |
 *      |                       +-- nobody listens -----+
 *      +-------------------------- another listens ----+
 *
 * Another worker is summoned to listen in two cases:
 * 1. The listener has a request that is known to be slow (needs_another_listener).
 * 2. A request turns out to be slow. The thread that called loop_serve is the watchdog, and sees
 *    that a whole tick has passed with nobody listening.
 *
 * While no request has recently blocked, threads beyond the number of cores only get in each
 * other's way. The loop then summons fewer of them, and the watchdog's ticks are longer. */
#include "fs/fuse/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/base/error.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/fuse/operations.h"

enum {
    NS_PER_S = 1000000000,
    BUSY_POLL_NS = 60000,
    BACK_OFF_LIMIT = 64, /* the back-off stops growing once it is this many skipped busy-polls */
    SHORT_TICK_NS = 1000000,
    LONG_TICK_NS = 10000000,
    RECENT_TICKS = 8, /* blocking counts as recent for this many ticks */
};

struct loop {
    /* These are set before any worker starts. */
    struct fuse_session *session;
    int device;
    int stop_event;     /* readable for good once the loop is stopping */
    int watchdog_event; /* wakes the watchdog */
    unsigned cores;

    /* These need no lock. */
    atomic_uint requests_being_handled;
    atomic_uint ticks_since_blocking;

    /* Only the listener uses these. */
    unsigned back_off, busy_polls_to_skip;

    /* The lock guards all that follows. */
    struct mutex lock;
    pthread_cond_t listener_wanted;
    bool has_listener;
    bool listener_summoned; /* a worker has been woken or started, and has not yet arrived */
    bool watchdog_ticking;
    bool stopping;
    int error; /* why it is stopping, or 0 */
    uint64_t requests_received;
    unsigned idle_workers, worker_count;
    pthread_t workers[OPERATIONS_THREADS_MAX];
};

static int64_t now_ns(void)
{
    struct timespec now = clock_read(CLOCK_MONOTONIC);
    return now.tv_sec * NS_PER_S + now.tv_nsec;
}

/* Returns as `receive` does, or -EAGAIN if no request came. A busy-poll that finds nothing has
 * wasted a core, so each such one in a row makes the next rarer. */
static int busy_poll(struct loop *loop, struct fuse_buf *buffer)
{
    int result = fuse_session_receive_buf(loop->session, buffer);
    if (result != -EAGAIN || loop->cores < 2)
        return result;
    if (loop->busy_polls_to_skip > 0) {
        loop->busy_polls_to_skip--;
        return -EAGAIN;
    }

    int64_t deadline_ns = now_ns() + BUSY_POLL_NS;
    while (result == -EAGAIN && now_ns() < deadline_ns)
        result = fuse_session_receive_buf(loop->session, buffer);
    if (result != -EAGAIN) {
        loop->back_off = 0;
        return result;
    }
    loop->busy_polls_to_skip = loop->back_off;
    if (loop->back_off < BACK_OFF_LIMIT)
        loop->back_off = 2 * loop->back_off + 1;
    return -EAGAIN;
}

/* Returns the size of the next request, 0 when the session has ended, or a negative errno value. */
static int receive(struct loop *loop, struct fuse_buf *buffer)
{
    int result = busy_poll(loop, buffer);
    while (result == -EAGAIN || result == -EINTR) {
        struct pollfd sources[] = {{.fd = loop->device, .events = POLLIN},
                                   {.fd = loop->stop_event, .events = POLLIN}};
        int ready = poll(sources, 2, -1);
        if (ready < 0 && errno != EINTR)
            return -errno;
        bool stopping = sources[1].revents != 0;
        if (stopping)
            return 0;
        result = fuse_session_receive_buf(loop->session, buffer);
    }
    return result;
}

static bool has_blocked_recently(struct loop *loop)
{
    return loop->ticks_since_blocking < RECENT_TICKS;
}

/* This is a worker's wait observer. Any lock may be held, so it takes none. */
static void note_blocking(void *context)
{
    struct loop *loop = context;
    unsigned ticks = atomic_exchange(&loop->ticks_since_blocking, 0);
    /* The watchdog is in a long tick, and must change to short ones at once. */
    if (ticks >= RECENT_TICKS)
        must(eventfd_write(loop->watchdog_event, 1));
}

static bool has_queued_request(const struct loop *loop)
{
    struct pollfd device = {.fd = loop->device, .events = POLLIN};
    return poll(&device, 1, 0) != 0;
}

/* Tells whether the request is slow enough that another worker should listen meanwhile. */
static bool needs_another_listener(struct loop *loop, const struct fuse_buf *buffer)
{
    const struct fuse_in_header *header = buffer->mem;
    bool is_sync = header->opcode == FUSE_FSYNC || header->opcode == FUSE_FSYNCDIR;
    bool moves_data = header->opcode == FUSE_READ || header->opcode == FUSE_WRITE;
    if (!is_sync && !moves_data)
        return false;

    bool blocked_recently = has_blocked_recently(loop);
    if (is_sync && blocked_recently)
        return true;
    if (!blocked_recently && loop->requests_being_handled + 1 >= loop->cores)
        return false;
    return has_queued_request(loop);
}

static void handle(struct loop *loop, const struct fuse_buf *buffer)
{
    loop->requests_being_handled++;
    thread_set_wait_observer(note_blocking, loop);
    fuse_session_process_buf(loop->session, buffer);
    thread_clear_wait_observer();
    loop->requests_being_handled--;
}

static void *worker_thread(void *argument);

/* Wakes or starts a worker to listen. If none can be started, the first to finish its request
 * listens again, so the error matters only while there is no worker at all. */
static int summon_listener(struct loop *loop)
{
    ASSERT(mutex_is_held(&loop->lock));
    if (loop->listener_summoned || loop->stopping)
        return 0;
    if (loop->idle_workers > 0) {
        loop->listener_summoned = true;
        condition_wake_one(&loop->listener_wanted);
        return 0;
    }
    if (loop->worker_count == OPERATIONS_THREADS_MAX)
        return 0;
    TRY(thread_start(&loop->workers[loop->worker_count], "sdfs-fuse", worker_thread, loop));
    loop->worker_count++;
    loop->listener_summoned = true;
    return 0;
}

/* The first reason for stopping is the one that is kept. */
static void stop(struct loop *loop, int error)
{
    ASSERT(mutex_is_held(&loop->lock));
    if (!loop->stopping)
        loop->error = error;
    loop->stopping = true;
    condition_wake(&loop->listener_wanted);
    must(eventfd_write(loop->stop_event, 1));
}

static void wait_until_summoned(struct loop *loop)
{
    loop->idle_workers++;
    condition_wait(&loop->listener_wanted, &loop->lock);
    loop->idle_workers--;
    loop->listener_summoned = false;
}

/* Receives one request and handles it, or stops the loop. It drops the lock for both steps. */
static void listen_and_handle(struct loop *loop, struct fuse_buf *buffer)
{
    loop->has_listener = true;
    mutex_unlock(&loop->lock);
    int size = receive(loop, buffer);
    bool hand_over = size > 0 && needs_another_listener(loop, buffer);
    mutex_lock(&loop->lock);
    loop->has_listener = false;
    loop->requests_received++;
    if (size <= 0) {
        stop(loop, size);
        return;
    }

    if (hand_over)
        (void)summon_listener(loop);
    if (!loop->watchdog_ticking) {
        must(eventfd_write(loop->watchdog_event, 1));
        loop->watchdog_ticking = true;
    }
    mutex_unlock(&loop->lock);
    handle(loop, buffer);
    mutex_lock(&loop->lock);
}

static void *worker_thread(void *argument)
{
    struct loop *loop = argument;
    struct fuse_buf buffer = {0};
    mutex_lock(&loop->lock);
    loop->listener_summoned = false;
    while (!loop->stopping) {
        if (loop->has_listener)
            wait_until_summoned(loop);
        else
            listen_and_handle(loop, &buffer);
    }
    mutex_unlock(&loop->lock);
    free(buffer.mem);
    return NULL;
}

/* Drops the lock until the next tick, a signal or an event. An idle mount has no ticks. */
static int wait_for_tick(struct loop *loop, const sigset_t *mask_while_waiting)
{
    struct pollfd sources[] = {{.fd = loop->watchdog_event, .events = POLLIN},
                               {.fd = loop->stop_event, .events = POLLIN}};
    struct timespec tick = {.tv_nsec = has_blocked_recently(loop) ? SHORT_TICK_NS : LONG_TICK_NS};
    const struct timespec *timeout = loop->watchdog_ticking ? &tick : NULL;

    mutex_unlock(&loop->lock);
    int ready = ppoll(sources, 2, timeout, mask_while_waiting);
    int error = ready < 0 && errno != EINTR ? -errno : 0;
    bool was_woken = sources[0].revents != 0;
    if (was_woken) {
        eventfd_t wakings;
        must(eventfd_read(loop->watchdog_event, &wakings));
    }
    mutex_lock(&loop->lock);
    return error;
}

/* Sees that no slow request leaves the others unheard, until the loop stops. */
static void run_watchdog(struct loop *loop, const sigset_t *mask_while_waiting)
{
    ASSERT(mutex_is_held(&loop->lock));
    while (!loop->stopping) {
        uint64_t received_before = loop->requests_received;
        int error = wait_for_tick(loop, mask_while_waiting);
        bool received_any = loop->requests_received != received_before;

        /* A tick with no request may mean that one is stuck, so it counts as blocking. */
        if (!received_any)
            loop->ticks_since_blocking = 0;
        else if (has_blocked_recently(loop))
            loop->ticks_since_blocking++;

        if (error || fuse_session_exited(loop->session))
            stop(loop, error);
        else if (!received_any && loop->has_listener)
            loop->watchdog_ticking = false;
        else if (!received_any)
            (void)summon_listener(loop);
    }
}

static int make_nonblocking(int fd)
{
    int flags = fcntl(fd, F_GETFL);
    if (flags < 0)
        return -errno;
    if (fcntl(fd, F_SETFL, flags | O_NONBLOCK) != 0)
        return -errno;
    return 0;
}

static unsigned count_cores(void)
{
    cpu_set_t cores;
    if (sched_getaffinity(0, sizeof cores, &cores) != 0)
        return 1;
    return (unsigned)CPU_COUNT(&cores);
}

static int serve(struct loop *loop, const sigset_t *mask_while_waiting, void (*on_end)(void))
{
    TRY(make_nonblocking(loop->device));
    loop->cores = count_cores();
    mutex_init(&loop->lock);
    condition_init(&loop->listener_wanted);

    mutex_lock(&loop->lock);
    int start_error = summon_listener(loop);
    if (!start_error)
        run_watchdog(loop, mask_while_waiting);
    mutex_unlock(&loop->lock);

    on_end();
    for (unsigned i = 0; i < loop->worker_count; i++)
        thread_join(loop->workers[i]);
    return start_error ? start_error : loop->error;
}

int loop_serve(struct fuse_session *session, const sigset_t *mask_while_waiting,
               void (*on_end)(void))
{
    struct loop loop = {.session = session, .device = fuse_session_fd(session)};
    loop.stop_event = eventfd(0, EFD_CLOEXEC);
    if (loop.stop_event < 0)
        return -errno;

    int error;
    loop.watchdog_event = eventfd(0, EFD_CLOEXEC);
    if (loop.watchdog_event < 0) {
        error = -errno;
    } else {
        error = serve(&loop, mask_while_waiting, on_end);
        must(close(loop.watchdog_event));
    }
    must(close(loop.stop_event));
    return error;
}
