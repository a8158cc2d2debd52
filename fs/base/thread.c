/* thread.c: threads that leave signals to the main one, and the callbacks of each thread. */
#include "fs/base/thread.h"

#include <errno.h>
#include <signal.h>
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
