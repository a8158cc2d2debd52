/* lock.c: wraps the locks of pthreads, and records who holds each. */
#include "fs/base/lock.h"

#include <errno.h>

#include "fs/base/clock.h"
#include "fs/base/thread.h"

/* Only the address is used, which is different in each thread. */
static _Thread_local char this_thread;

/* A thread only ever compares a holder with itself, and always sees its own stores. So these need
 * no ordering. */
static void set_holder(_Atomic(const void *) *holder, const void *thread)
{
    atomic_store_explicit(holder, thread, memory_order_relaxed);
}

static bool is_this_thread(const _Atomic(const void *) *holder)
{
    return atomic_load_explicit(holder, memory_order_relaxed) == &this_thread;
}

void mutex_init(struct mutex *mutex)
{
    must(pthread_mutex_init(&mutex->handle, NULL));
    atomic_init(&mutex->holder, NULL);
}

bool mutex_is_held(const struct mutex *mutex)
{
    return is_this_thread(&mutex->holder);
}

void mutex_lock(struct mutex *mutex)
{
    ASSERT(!mutex_is_held(mutex));
    must(pthread_mutex_lock(&mutex->handle));
    set_holder(&mutex->holder, &this_thread);
}

/* Ends an attempt that returned `status`. */
static bool note_attempt(struct mutex *mutex, int status)
{
    if (status == EBUSY || status == ETIMEDOUT)
        return false;
    must(status);
    set_holder(&mutex->holder, &this_thread);
    return true;
}

bool mutex_try_lock(struct mutex *mutex)
{
    return note_attempt(mutex, pthread_mutex_trylock(&mutex->handle));
}

bool mutex_lock_within(struct mutex *mutex, int64_t ms)
{
    struct timespec deadline = clock_deadline(CLOCK_REALTIME, ms);
    return note_attempt(mutex, pthread_mutex_timedlock(&mutex->handle, &deadline));
}

void mutex_unlock(struct mutex *mutex)
{
    ASSERT(mutex_is_held(mutex));
    set_holder(&mutex->holder, NULL);
    must(pthread_mutex_unlock(&mutex->handle));
}

void condition_init(pthread_cond_t *condition)
{
    pthread_condattr_t attributes;
    must(pthread_condattr_init(&attributes));
    must(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC));
    must(pthread_cond_init(condition, &attributes));
    must(pthread_condattr_destroy(&attributes));
}

void condition_wake(pthread_cond_t *condition)
{
    must(pthread_cond_broadcast(condition));
}

void condition_wake_one(pthread_cond_t *condition)
{
    must(pthread_cond_signal(condition));
}

static void begin_wait(struct mutex *mutex)
{
    ASSERT(mutex_is_held(mutex));
    thread_announce_wait();
    set_holder(&mutex->holder, NULL);
}

void condition_wait(pthread_cond_t *condition, struct mutex *mutex)
{
    begin_wait(mutex);
    must(pthread_cond_wait(condition, &mutex->handle));
    set_holder(&mutex->holder, &this_thread);
}

bool condition_wait_ms(pthread_cond_t *condition, struct mutex *mutex, int64_t ms)
{
    begin_wait(mutex);
    struct timespec deadline = clock_deadline(CLOCK_MONOTONIC, ms);
    int status = pthread_cond_timedwait(condition, &mutex->handle, &deadline);
    ASSERT(status == 0 || status == ETIMEDOUT);
    set_holder(&mutex->holder, &this_thread);
    return status == 0;
}

void ticket_lock_init(struct ticket_lock *lock, struct mutex *mutex)
{
    *lock = (struct ticket_lock){.mutex = mutex};
    condition_init(&lock->released);
}

bool ticket_lock_is_held(const struct ticket_lock *lock)
{
    return is_this_thread(&lock->holder);
}

void ticket_lock_acquire(struct ticket_lock *lock)
{
    ASSERT(mutex_is_held(lock->mutex));
    ASSERT(!ticket_lock_is_held(lock));
    uint64_t ticket = lock->next_ticket++;
    while (lock->now_serving != ticket)
        condition_wait(&lock->released, lock->mutex);
    set_holder(&lock->holder, &this_thread);
}

void ticket_lock_release(struct ticket_lock *lock)
{
    ASSERT(mutex_is_held(lock->mutex));
    ASSERT(ticket_lock_is_held(lock));
    set_holder(&lock->holder, NULL);
    lock->now_serving++;
    condition_wake(&lock->released);
}

void ticket_lock_await_release(struct ticket_lock *lock, int64_t ms)
{
    condition_wait_ms(&lock->released, lock->mutex, ms);
}
