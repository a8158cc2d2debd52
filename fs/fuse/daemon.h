/* daemon.h: the life of a mount, from the fork to the last commit.
 *
 * Mount options are parsed in tools/cli/mount_options.c, and system calls are handled behind
 * operations.h.
 *
 * The daemon's threads, beside those of the pool:
 *     the main thread  starts and stops everything, takes the signals, and is the loop's watchdog
 *     sdfs-fuse        receives and handles FUSE requests (loop.h)
 *     sdfs-log         writes events to the log (fs/control/log.h)
 *     sdfs-hook        runs the on_event program (fs/control/hook.h)
 *     sdfs-control, sdfs-client and sdfs-job serve the tools (fs/control/control.h)
 *
 * Its locks, and their order beside the pool lock (fs/members/locks.h):
 *     taken before it   a file's content lock (handlers.h)
 *     taken after it    the locks of waits.h, fs/control/events.h and fs/control/held.h
 *     never held with   the locks of loop.h, mappable.h and fs/control/control.h
 * A content lock is the only one of these under which another is taken. */
#pragma once
#include "fs/pool/pool.h"

/* The strings must last until daemon_main returns. */
struct daemon_options {
    const char *source;       /* what the mount table shows */
    const char *mount_point;  /* absolute, with no symbolic link */
    const char *fuse_options; /* for libfuse and the kernel, joined by commas; or NULL */
    const char *on_event;     /* the absolute path of a program, or NULL */
    const char *log_path;     /* without one: syslog, or standard error in the foreground */
    bool foreground;
    const char *(*advice_for)(enum trouble trouble); /* for the pool's host */

    /* Opens the pool. It is called in the daemon's process, since a pool has threads, and threads
     * do not survive a fork. */
    int (*open_pool)(void *context, const struct host *host, struct pool **out,
                     struct problem *problem);
    void *context;
};

/* In the background it returns once the mount works, and in the foreground once the mount has
 * ended. Call it before any thread starts. Warnings and errors go to standard error. Returns an
 * exit status. */
int daemon_main(const struct daemon_options *options);
