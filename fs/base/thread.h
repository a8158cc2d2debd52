/* thread.h: starts and joins threads, and lets a thread's owner hear of its waits and end them. */
#pragma once
#include <pthread.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "fs/base/assertion.h"

/* Checks the result of a call, such as most of pthreads, that fails only through a bug of ours. */
#define must(call) ASSERT((call) == 0)

/* The new thread takes no signals. Returns 0 or a negative errno value. */
int thread_start(pthread_t *thread, const char *name, void *(*body)(void *), void *argument);
void thread_join(pthread_t thread);
/* Returns false if the thread is still running after that long. It must then be joined later, or
 * detached. */
bool thread_join_within(pthread_t thread, int64_t ms);

/* Makes a call that may hang on a thread of its own, and returns its result. That thread works on a
 * copy of the `size` bytes at `argument`, which is copied back if it ends within `ms`. Otherwise it
 * is left running, and the result is -ETIMEDOUT. It may also be -ENOMEM or thread_start's error. */
int thread_call_within(const char *name, int (*body)(void *), void *argument, size_t size,
                       int64_t ms);

/* Lets other threads go before the calling one. */
void thread_lower_priority(void);

/* From now on, the calling thread calls `observe` before each wait on a condition. Any lock may be
 * held then, so `observe` must take none. */
void thread_set_wait_observer(void (*observe)(void *context), void *context);
void thread_clear_wait_observer(void);
/* Calls this thread's observer, if it has one. */
void thread_announce_wait(void);

/* From now on, `check` says whether the calling thread's work is no longer wanted. It is asked a
 * few times a second while the thread waits for a disk that is late, and no disk's lock is held
 * then. */
void thread_set_interrupt(bool (*check)(void *context), void *context);
void thread_clear_interrupt(void);
bool thread_is_interrupted(void);
