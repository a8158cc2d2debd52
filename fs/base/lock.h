/* lock.h: mutexes, condition variables and ticket locks. Each lock knows its holder, so that a
 * function can assert what its contract says. These calls fail only through a bug, and then abort.
 */
#pragma once
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "fs/base/assertion.h"

struct mutex {
    pthread_mutex_t handle;
    _Atomic(const void *) holder;
};

#define MUTEX_INITIALIZER                                                                          \
    {                                                                                              \
        .handle = PTHREAD_MUTEX_INITIALIZER                                                        \
    }

void mutex_init(struct mutex *mutex);
void mutex_lock(struct mutex *mutex);
/* These two return false, without the mutex, if it is not to be had at once or in that time. */
bool mutex_try_lock(struct mutex *mutex);
bool mutex_lock_within(struct mutex *mutex, int64_t ms);
void mutex_unlock(struct mutex *mutex);
/* Tells whether the calling thread holds it. */
bool mutex_is_held(const struct mutex *mutex);

/* A condition that is waited for with a time limit must come from this. */
void condition_init(pthread_cond_t *condition);
void condition_wake(pthread_cond_t *condition);
void condition_wake_one(pthread_cond_t *condition);
void condition_wait(pthread_cond_t *condition, struct mutex *mutex);
/* Returns false if the time ran out. */
bool condition_wait_ms(pthread_cond_t *condition, struct mutex *mutex, int64_t ms);

/* A lock for work that lasts, which is granted in the order that it was asked for. It is taken and
 * released with `mutex` held, and stays held while its holder lets go of that mutex. */
struct ticket_lock {
    struct mutex *mutex;
    pthread_cond_t released;
    uint64_t next_ticket, now_serving;
    _Atomic(const void *) holder;
};

void ticket_lock_init(struct ticket_lock *lock, struct mutex *mutex);
/* Drops the mutex while it waits. */
void ticket_lock_acquire(struct ticket_lock *lock);
void ticket_lock_release(struct ticket_lock *lock);
/* Tells whether the calling thread holds it. This does not need the mutex. */
bool ticket_lock_is_held(const struct ticket_lock *lock);
/* Drops the mutex until the next release by anyone, or for that long. It takes no ticket. */
void ticket_lock_await_release(struct ticket_lock *lock, int64_t ms);
