/* thread.h: locks and timed waits. These fail only through a bug of ours, so they abort. */
#pragma once
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

static inline void must(int status)
{
    if (status != 0)
        abort();
}

static inline void mutex_init(pthread_mutex_t *mutex)
{
    must(pthread_mutex_init(mutex, NULL));
}

static inline void mutex_lock(pthread_mutex_t *mutex)
{
    must(pthread_mutex_lock(mutex));
}

static inline void mutex_unlock(pthread_mutex_t *mutex)
{
    must(pthread_mutex_unlock(mutex));
}

static inline void condition_wake(pthread_cond_t *condition)
{
    must(pthread_cond_broadcast(condition));
}

void condition_init(pthread_cond_t *condition);
void condition_wait(pthread_cond_t *condition, pthread_mutex_t *mutex);
/* Returns false if the time ran out. */
bool condition_wait_ms(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t ms);
bool mutex_lock_within(pthread_mutex_t *mutex, int64_t ms);

/* From now on, this thread calls `notice`, unless it is NULL, before each wait on a condition. Any
 * lock may be held then, so it must take none. */
void thread_announce_waits(void (*notice)(void *context), void *context);

/* From now on `check`, unless it is NULL, says whether this thread's caller has lost interest. It
 * is asked a few times a second while the thread waits for a disk that is late, and no disk's lock
 * is held then. */
void thread_set_interrupt(bool (*check)(void *context), void *context);
bool thread_is_interrupted(void);

/* Lets other threads go before this one. */
void thread_lower_priority(void);

/* The thread takes no signals. Returns 0 or a negative errno. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);
