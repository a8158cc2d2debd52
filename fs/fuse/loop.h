/* loop.h: serves a FUSE session on as many threads as its requests need.
 *
 * A lock of the loop guards which thread has which role. It is never held while a request is
 * handled, so it is never held together with the pool lock. */
#pragma once
#include <signal.h>

struct fuse_session;

/* Returns 0 once the session has ended, or a negative errno value. The signals that end the session
 * must be blocked: this thread takes them while it waits, under `mask_while_waiting`. `on_end` is
 * called when no more requests will be received, before the wait for those that are under way. */
int loop_serve(struct fuse_session *session, const sigset_t *mask_while_waiting,
               void (*on_end)(void));
