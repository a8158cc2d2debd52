/* thread.c: threads that leave signals to the main one, and the callbacks of each thread. */
#include "fs/base/thread.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "fs/base/clock.h"

static _Thread_local void (*wait_observer)(void *context);
static _Thread_local void *wait_context;

void thread_set_wait_observer(void (*observe)(void *context), void *context)
{
    wait_observer = observe;
    wait_context = context;
}

void thread_clear_wait_observer(void)
{
    wait_observer = NULL;
}

void thread_announce_wait(void)
{
    if (wait_observer)
        wait_observer(wait_context);
}

static _Thread_local bool (*interrupt_check)(void *context);
static _Thread_local void *interrupt_context;

void thread_set_interrupt(bool (*check)(void *context), void *context)
{
    interrupt_check = check;
    interrupt_context = context;
}

void thread_clear_interrupt(void)
{
    interrupt_check = NULL;
}

bool thread_is_interrupted(void)
{
    return interrupt_check && interrupt_check(interrupt_context);
}

void thread_lower_priority(void)
{
    /* On Linux each thread has its own niceness. A refusal costs only speed. */
    errno = 0;
    int niceness = getpriority(PRIO_PROCESS, 0);
    if (errno == 0)
        (void)setpriority(PRIO_PROCESS, 0, niceness + 10);
}

int thread_start(pthread_t *thread, const char *name, void *(*body)(void *), void *argument)
{
    sigset_t all, before;
    must(sigfillset(&all));
    must(pthread_sigmask(SIG_SETMASK, &all, &before));
    int status = pthread_create(thread, NULL, body, argument);
    must(pthread_sigmask(SIG_SETMASK, &before, NULL));
    if (status == 0)
        (void)pthread_setname_np(*thread, name); /* only for people reading `top` */
    return -status;
}

void thread_join(pthread_t thread)
{
    must(pthread_join(thread, NULL));
}

bool thread_join_within(pthread_t thread, int64_t ms)
{
    struct timespec deadline = clock_deadline(CLOCK_REALTIME, ms);
    int status = pthread_timedjoin_np(thread, NULL, &deadline);
    ASSERT(status == 0 || status == ETIMEDOUT);
    return status == 0;
}

/* The caller may give up on the thread, so the last of the two to release the call frees it. */
struct timed_call {
    int (*body)(void *);
    int result;
    atomic_int owners;
    max_align_t argument[];
};

static void release_call(struct timed_call *call)
{
    if (atomic_fetch_sub(&call->owners, 1) == 1)
        free(call);
}

static void *call_thread(void *context)
{
    struct timed_call *call = context;
    call->result = call->body(call->argument);
    release_call(call);
    return NULL;
}

int thread_call_within(const char *name, int (*body)(void *), void *argument, size_t size,
                       int64_t ms)
{
    struct timed_call *call = malloc(sizeof *call + size);
    if (!call)
        return -ENOMEM;
    *call = (struct timed_call){.body = body, .owners = 2};
    memcpy(call->argument, argument, size);

    pthread_t thread;
    int result = thread_start(&thread, name, call_thread, call);
    if (result) {
        free(call);
        return result;
    }
    if (thread_join_within(thread, ms)) {
        result = call->result;
        memcpy(argument, call->argument, size);
    } else {
        must(pthread_detach(thread));
        result = -ETIMEDOUT;
    }
    release_call(call);
    return result;
}
