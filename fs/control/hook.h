/* hook.h: runs the user's on_event program. */
#pragma once

struct hook {
    const char *program; /* absolute */
    const char *mount_point, *pool_id;
};

/* This is the body of a thread. It takes a `struct hook`, which must outlive it, and runs the
 * program for events until events_end. Programs that are still running then are left to finish. */
void *hook_thread(void *hook);
