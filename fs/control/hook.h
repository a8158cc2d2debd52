/* hook.h: runs the user's on_event program. */
#pragma once

struct hook {
    const char *program; /* absolute */
    const char *mount_point, *pool_id;
};

/* A thread's body: takes a `struct hook` and serves events until they end. Programs that are still
 * running then are left to finish. */
void *hook_thread(void *hook);
