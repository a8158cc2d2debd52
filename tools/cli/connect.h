/* connect.h: gets at a pool: through the process that has it open, or else by opening it. */
#pragma once
#include "fs/control/channel.h"
#include "fs/control/request.h"
#include "fs/pool/pool.h"
#include "tools/cli/target.h"

enum {
    REPLY_MAX_BYTES = 256 << 20
};

struct server {
    struct channel_name name;
    struct ucred peer;
    char mount_point[PATH_MAX]; /* empty if it is a tool */
};

/* Sets `*pool` if nobody else has it open; otherwise that is NULL and `server` says who does.
 * Waits for a daemon that is ending. */
int connect_to_pool(const struct target *target, const struct host *host,
                    const struct pool_options *options, struct pool **pool, struct server *server,
                    struct problem *problem);

/* The same for a command that must open the pool itself. `advice` follows "it is mounted on X". */
int connect_to_unused_pool(const struct target *target, const struct host *host,
                           const struct pool_options *options, const char *advice,
                           struct pool **pool, struct problem *problem);

/* Returns -ENOENT if the mount has no daemon that can be reached from here. */
int connect_to_daemon(const struct mount_info *mount, struct server *server,
                      struct problem *problem);

/* Whether the directory has the label of any pool. */
bool connect_is_disk(const char *path);

/* Connects and sends the request. Returns the socket. */
int connect_send(const struct server *server, const struct request *request);

/* Gives the next message, or returns as channel_read does. */
int connect_receive(struct channel_reader *reader, int timeout_ms, json_t **message);

/* Returns the error in a server's last message, and explains it. */
int connect_outcome(const json_t *message, struct problem *problem);

/* A host that prints its events, and notes its directories for control.h. */
const struct host *connect_host(bool only_plain_warnings);
