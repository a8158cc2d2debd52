/* loop.h: serves a FUSE session on as many threads as its requests need. */
#pragma once
#include <signal.h>

struct fuse_session;

/* Returns 0 once the session has ended, or a negative errno. The signals that end it must be
 * blocked: they are taken, on this thread, under `mask_while_waiting`. `on_end` is called before
 * it waits for the requests that are under way. */
int loop_serve(struct fuse_session *session, const sigset_t *mask_while_waiting,
               void (*on_end)(void));
