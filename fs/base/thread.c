/* thread.c: timed waits, and threads that leave signals to the main one. */
#include "fs/base/thread.h"

#include <errno.h>
#include <signal.h>
#include <sys/resource.h>
#include <time.h>

static _Thread_local void (*wait_notice)(void *context);
static _Thread_local void *wait_context;

void thread_announce_waits(void (*notice)(void *context), void *context)
{
    wait_notice = notice;
    wait_context = context;
}

static void announce_wait(void)
{
    if (wait_notice)
        wait_notice(wait_context);
}

static _Thread_local bool (*interrupt_check)(void *context);
static _Thread_local void *interrupt_context;

void thread_set_interrupt(bool (*check)(void *context), void *context)
{
    interrupt_check = check;
    interrupt_context = context;
}

bool thread_is_interrupted(void)
{
    return interrupt_check && interrupt_check(interrupt_context);
}

static struct timespec deadline_after(clockid_t clock, int64_t ms)
{
    struct timespec at;
    must(clock_gettime(clock, &at));
    int64_t ns = at.tv_nsec + ms % 1000 * 1000000;
    at.tv_sec += ms / 1000 + ns / 1000000000;
    at.tv_nsec = ns % 1000000000;
    return at;
}

static bool in_time(int status)
{
    must(status == ETIMEDOUT ? 0 : status);
    return status == 0;
}

void condition_init(pthread_cond_t *condition)
{
    pthread_condattr_t attributes;
    must(pthread_condattr_init(&attributes));
    must(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC));
    must(pthread_cond_init(condition, &attributes));
    must(pthread_condattr_destroy(&attributes));
}

void condition_wait(pthread_cond_t *condition, pthread_mutex_t *mutex)
{
    announce_wait();
    must(pthread_cond_wait(condition, mutex));
}

bool condition_wait_ms(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t ms)
{
    announce_wait();
    struct timespec deadline = deadline_after(CLOCK_MONOTONIC, ms);
    return in_time(pthread_cond_timedwait(condition, mutex, &deadline));
}

bool mutex_lock_within(pthread_mutex_t *mutex, int64_t ms)
{
    struct timespec deadline = deadline_after(CLOCK_REALTIME, ms);
    return in_time(pthread_mutex_timedlock(mutex, &deadline));
}

void thread_lower_priority(void)
{
    /* On Linux each thread has its own niceness. A refusal costs only speed. */
    errno = 0;
    int niceness = getpriority(PRIO_PROCESS, 0);
    if (errno == 0)
        (void)setpriority(PRIO_PROCESS, 0, niceness + 10);
}

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument)
{
    sigset_t all, before;
    must(sigfillset(&all));
    must(pthread_sigmask(SIG_SETMASK, &all, &before));
    int status = pthread_create(thread, NULL, run, argument);
    must(pthread_sigmask(SIG_SETMASK, &before, NULL));
    if (status == 0)
        (void)pthread_setname_np(*thread, name); /* only for people reading `top` */
    return -status;
}
