/* client.h: makes one request of a pool, mounted or not, and shows its progress and warnings. */
#pragma once
#include "tools/cli/connect.h"

struct call {
    /* The caller sets these, and leaves the rest zero. */
    struct request request;
    /* Borrows each item of a list. It returns false to give up, and the call then gives -EINTR. */
    bool (*on_item)(void *context, json_t *item);
    void *context;

    json_t *result;             /* the caller releases it, also after an error */
    char mount_point[PATH_MAX]; /* empty if the pool is not mounted */
    struct problem problem;     /* it explains any error */
};

/* The first Ctrl-C cancels a job, which gives -ECANCELED. A second ends the process. */
int client_call(const struct target *target, struct call *call);

/* Reads the answers to a request that has been sent on `socket`, and closes the socket. */
int client_listen(int socket, struct call *call);

/* Opens the pool for reading, lets other tools see who has it, and runs `work` on it. `advice` is
 * for connect_to_unused_pool. An error of `work` is returned, and is left for `work` to explain. */
int client_read_pool(const struct target *target, const char *advice,
                     int (*work)(struct pool *pool, void *context), void *context,
                     struct problem *problem);

/* Tells whether Ctrl-C has come during client_read_pool. */
bool client_interrupted(void);
