/* channel.h: the sockets between tools and open pools, which carry one JSON object a line.
 *
 * Whoever has a pool open listens on the abstract unix socket
 *     sdfs/<pool id>/<major:minor of its mount, or ->/<random>
 * which needs no writable directory and vanishes with its process. Anybody can bind such a name or
 * connect to it, so each side checks the other's user. */
#pragma once
#include <jansson.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/socket.h>

#include "fs/base/format.h"

struct channel_name {
    char pool_id[2 * POOL_ID_BYTES + 1];
    char device[24];
    char random[17];
};

/* These return a descriptor. Listening fills in the random part. */
int channel_listen(struct channel_name *name);
int channel_connect(const struct channel_name *name);

/* Gives every listener on the machine, in an array to free. Returns the count. */
int channel_list(struct channel_name **out);

int channel_peer(int socket, struct ucred *out);

/* Takes over `message`, which may be NULL for -ENOMEM. Waits for a slow reader, but not once
 * `*hurry` is set. */
int channel_send(int socket, json_t *message, const atomic_bool *hurry);

/* Start with all but the first two fields zero, and free `bytes` at the end. */
struct channel_reader {
    int socket;
    size_t line_max;
    char *bytes;
    size_t start, end, capacity;
};

/* Returns the length of the next line, which lasts until the next call. Otherwise -ETIMEDOUT,
 * -EPIPE at the end of the stream or -EMSGSIZE. */
ssize_t channel_read(struct channel_reader *reader, int timeout_ms, const char **line);
