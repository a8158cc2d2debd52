/* client.h: makes one request of a pool, mounted or not, and shows its progress and warnings. */
#pragma once
#include "tools/cli/connect.h"

struct call {
    struct request request;
    /* Borrows each item of a list. Returns false to give up. */
    bool (*on_item)(void *context, json_t *item);
    void *context;

    json_t *result;             /* the caller's to release, also after an error */
    char mount_point[PATH_MAX]; /* empty if the pool is not mounted */
    struct problem problem;
};

/* A job is cancelled by the first Ctrl-C, which gives -ECANCELED; a second ends the process. */
int client_call(const struct target *target, struct call *call);

/* The second half of that, on a socket that has carried the request. Closes it. */
int client_listen(int socket, struct call *call);

/* Whether Ctrl-C has come during client_read_pool. */
bool client_interrupted(void);

/* Opens the pool for reading, lets other tools see who has it, and runs `work` on it. */
int client_read_pool(const struct target *target, const char *advice,
                     int (*work)(struct pool *pool, void *context), void *context,
                     struct problem *problem);
