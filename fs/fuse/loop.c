/* loop.c: receives FUSE requests, and decides which thread handles each.
 *
 * Waking a thread costs more than most requests do. So one thread listens, handles what it gets,
 * and looks out briefly for the next before it sleeps. Another takes over the listening only for a
 * request that is known to be slow, or that turns out to be. The loop is calm while no request has
 * lately had to wait for anything: threads beyond the cores then only get in each other's way. */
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

#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/fuse/operations.h"

enum {
    LOOKOUT_NS = 60000,
    WATCH_NS = 1000000,
    CALM_WATCH_NS = 10000000,
    TICKS_UNTIL_CALM = 8,
    LONGEST_BACK_OFF = 64
};

struct loop {
    struct fuse_session *session;
    int device, stop_event, watch_event;
    unsigned cores;
    atomic_uint handling, ticks_since_wait;
    unsigned back_off, lookouts_to_skip; /* the listener's own */

    struct mutex lock;
    pthread_cond_t listener_wanted;
    bool listening, called, watched, stopping;
    uint64_t received;
    int error;
    unsigned parked, thread_count;
    pthread_t threads[OPERATIONS_THREADS_MAX];
};

static int64_t now_ns(void)
{
    struct timespec now;
    must(clock_gettime(CLOCK_MONOTONIC, &now));
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

/* A lookout that finds nothing has wasted a core, so each one in a row makes the next rarer. */
static int look_out(struct loop *loop, struct fuse_buf *buffer)
{
    int result = fuse_session_receive_buf(loop->session, buffer);
    if (result != -EAGAIN || loop->cores < 2)
        return result;
    if (loop->lookouts_to_skip) {
        loop->lookouts_to_skip--;
        return result;
    }
    for (int64_t until = now_ns() + LOOKOUT_NS; result == -EAGAIN && now_ns() < until;)
        result = fuse_session_receive_buf(loop->session, buffer);
    loop->lookouts_to_skip = result == -EAGAIN ? loop->back_off : 0;
    if (result != -EAGAIN)
        loop->back_off = 0;
    else if (loop->back_off < LONGEST_BACK_OFF)
        loop->back_off = 2 * loop->back_off + 1;
    return result;
}

/* Returns the request's size, or 0 when the session has ended. */
static int receive(struct loop *loop, struct fuse_buf *buffer)
{
    int result = look_out(loop, buffer);
    while (result == -EAGAIN || result == -EINTR) {
        struct pollfd sources[] = {{loop->device, POLLIN, 0}, {loop->stop_event, POLLIN, 0}};
        if (poll(sources, 2, -1) < 0 && errno != EINTR)
            return -errno;
        result = sources[1].revents ? 0 : fuse_session_receive_buf(loop->session, buffer);
    }
    return result;
}

static bool is_calm(struct loop *loop)
{
    return loop->ticks_since_wait >= TICKS_UNTIL_CALM;
}

static void notice_wait(void *context)
{
    struct loop *loop = context;
    if (atomic_exchange(&loop->ticks_since_wait, 0) >= TICKS_UNTIL_CALM)
        must(eventfd_write(loop->watch_event, 1));
}

static bool needs_another_listener(struct loop *loop, const struct fuse_buf *buffer)
{
    uint32_t opcode = ((const struct fuse_in_header *)buffer->mem)->opcode;
    bool is_sync = opcode == FUSE_FSYNC || opcode == FUSE_FSYNCDIR, calm = is_calm(loop);
    if (is_sync && !calm)
        return true;
    if ((!is_sync && opcode != FUSE_READ && opcode != FUSE_WRITE) ||
        (calm && loop->handling + 1 >= loop->cores))
        return false;
    return poll(&(struct pollfd){loop->device, POLLIN, 0}, 1, 0) != 0;
}

static void handle(struct loop *loop, const struct fuse_buf *buffer)
{
    loop->handling++;
    thread_set_wait_observer(notice_wait, loop);
    fuse_session_process_buf(loop->session, buffer);
    thread_clear_wait_observer();
    loop->handling--;
}

static void *work(void *argument);

/* If no thread can be started, the first to finish its request listens again. */
static int call_listener(struct loop *loop)
{
    if (loop->called || loop->stopping)
        return 0;
    if (loop->parked) {
        loop->called = true;
        condition_wake_one(&loop->listener_wanted);
        return 0;
    }
    if (loop->thread_count == OPERATIONS_THREADS_MAX)
        return 0;
    int result = thread_start(&loop->threads[loop->thread_count], "sdfs-fuse", work, loop);
    loop->called = result == 0;
    loop->thread_count += loop->called;
    return result;
}

static void stop(struct loop *loop, int error)
{
    loop->error = loop->stopping ? loop->error : error;
    loop->stopping = true;
    condition_wake(&loop->listener_wanted);
    must(eventfd_write(loop->stop_event, 1));
}

static void *work(void *argument)
{
    struct loop *loop = argument;
    struct fuse_buf buffer = {0};
    mutex_lock(&loop->lock);
    loop->called = false;
    while (!loop->stopping) {
        if (loop->listening) {
            loop->parked++;
            condition_wait(&loop->listener_wanted, &loop->lock);
            loop->parked--;
            loop->called = false;
            continue;
        }
        loop->listening = true;
        mutex_unlock(&loop->lock);
        int result = receive(loop, &buffer);
        bool hand_over = result > 0 && needs_another_listener(loop, &buffer);
        mutex_lock(&loop->lock);
        loop->listening = false;
        loop->received++;
        if (result <= 0) {
            stop(loop, result);
            break;
        }
        if (hand_over)
            (void)call_listener(loop);
        if (!loop->watched)
            must(eventfd_write(loop->watch_event, 1));
        loop->watched = true;
        mutex_unlock(&loop->lock);
        handle(loop, &buffer);
        mutex_lock(&loop->lock);
    }
    mutex_unlock(&loop->lock);
    free(buffer.mem);
    return NULL;
}

/* While requests come, sees that no slow one leaves the others unheard. An idle mount has no
 * ticks. Called with the lock held. */
static void watch(struct loop *loop, const sigset_t *mask_while_waiting)
{
    while (!loop->stopping) {
        struct pollfd sources[] = {{loop->watch_event, POLLIN, 0}, {loop->stop_event, POLLIN, 0}};
        struct timespec pause = {0, is_calm(loop) ? CALM_WATCH_NS : WATCH_NS};
        const struct timespec *tick = loop->watched ? &pause : NULL;
        uint64_t received = loop->received;
        eventfd_t calls;
        mutex_unlock(&loop->lock);
        int error = ppoll(sources, 2, tick, mask_while_waiting) < 0 && errno != EINTR ? -errno : 0;
        if (sources[0].revents)
            must(eventfd_read(loop->watch_event, &calls));
        mutex_lock(&loop->lock);

        if (loop->received == received)
            loop->ticks_since_wait = 0;
        else if (!is_calm(loop))
            loop->ticks_since_wait++;
        if (error || fuse_session_exited(loop->session))
            stop(loop, error);
        else if (loop->received == received && loop->listening)
            loop->watched = false;
        else if (loop->received == received)
            (void)call_listener(loop);
    }
}

static int serve(struct loop *loop, const sigset_t *mask_while_waiting, void (*on_end)(void))
{
    cpu_set_t cores;
    int flags = fcntl(loop->device, F_GETFL);
    if (flags < 0 || fcntl(loop->device, F_SETFL, flags | O_NONBLOCK) != 0)
        return -errno;
    loop->cores = sched_getaffinity(0, sizeof cores, &cores) ? 1 : (unsigned)CPU_COUNT(&cores);
    mutex_init(&loop->lock);
    condition_init(&loop->listener_wanted);

    mutex_lock(&loop->lock);
    int result = call_listener(loop);
    if (result == 0)
        watch(loop, mask_while_waiting);
    mutex_unlock(&loop->lock);
    on_end();
    for (unsigned i = 0; i < loop->thread_count; i++)
        thread_join(loop->threads[i]);
    return result ? result : loop->error;
}

int loop_serve(struct fuse_session *session, const sigset_t *mask_while_waiting,
               void (*on_end)(void))
{
    struct loop loop = {session, fuse_session_fd(session), .stop_event = eventfd(0, EFD_CLOEXEC)};
    if (loop.stop_event < 0)
        return -errno;
    loop.watch_event = eventfd(0, EFD_CLOEXEC);
    int result = loop.watch_event < 0 ? -errno : serve(&loop, mask_while_waiting, on_end);
    if (loop.watch_event >= 0)
        must(close(loop.watch_event));
    must(close(loop.stop_event));
    return result;
}
