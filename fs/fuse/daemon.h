/* daemon.h: the life of a mount, from the fork to the last commit. */
#pragma once
#include "fs/pool/pool.h"

struct daemon_options {
    const char *source;       /* what the mount table shows */
    const char *mount_point;  /* absolute, with no symlink */
    const char *fuse_options; /* joined by commas, or NULL */
    const char *on_event;     /* absolute, or NULL */
    const char *log_path;     /* or NULL: syslog, or standard error in the foreground */
    bool foreground;

    /* Opens the pool, in the daemon's process. */
    int (*open_pool)(void *context, const struct host *host, struct pool **out,
                     struct problem *problem);
    void *context;
};

/* In the background, returns once the mount works; in the foreground, once it has ended. Call it
 * before any thread starts. Warnings and errors go to standard error. Returns an exit status. */
int daemon_main(const struct daemon_options *options);
