/* connect.h: connects to a pool, through the process that has it open or else by opening it.
 *
 * That process is called the server, whether it is a daemon or another tool. Functions that take a
 * `problem` explain every error in it. */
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

enum connection_kind {
    CONNECTION_OPENED_POOL, /* nobody had the pool open, and the caller must now close `pool` */
    CONNECTION_FOUND_SERVER /* `server` has it open */
};

struct connection {
    enum connection_kind kind;
    struct pool *pool;
    struct server server;
};

/* Waits for a server that is closing the pool, however long its last commit takes. */
int connect_to_pool(const struct target *target, const struct host *host,
                    const struct pool_options *options, struct connection *out,
                    struct problem *problem);

/* The same for a command that must open the pool itself, so a server makes it fail with -EBUSY. If
 * the pool is mounted, `advice` is the last sentence of the explanation. */
int connect_to_unused_pool(const struct target *target, const struct host *host,
                           const struct pool_options *options, const char *advice,
                           struct pool **pool, struct problem *problem);

/* Returns -ENOENT if the mount's daemon has died, or is in another network namespace. */
int connect_to_daemon(const struct mount_info *mount, struct server *server,
                      struct problem *problem);

/* Tells whether the directory has the label of any pool. Call it only while this process has no
 * pool open, because it clears the list in fs/control/held.h. */
bool connect_is_disk(const char *path);

/* Sends the request on a new socket. Returns that socket, or a negative errno value. */
int connect_send(const struct server *server, const struct request *request);

/* Gives the next message, which the caller releases. Otherwise it sets `*message` to NULL, and
 * returns an error of channel_read, or -EPROTO if the line is not JSON. */
int connect_receive(struct channel_reader *reader, int timeout_ms, json_t **message);

/* Returns the error in a server's last message, or 0, and copies its explanation. */
int connect_outcome(const json_t *message, struct problem *problem);

enum printed_events {
    PRINT_ALL_EVENTS,
    PRINT_PLAIN_WARNINGS /* only EVENT_WARNING, for a command whose own report shows the rest */
};

/* Returns the host on which a tool opens a pool. It prints events, notes its directories in
 * fs/control/held.h, and lasts until the process ends. */
const struct host *connect_host(enum printed_events printed);
