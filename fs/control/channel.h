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

#include "fs/control/text.h"

struct channel_name {
    char pool_id[POOL_ID_TEXT_BYTES];
    char device[24];
    char random[17];
};

/* These return a socket, or a negative errno value. Listening fills in the name's random part. */
int channel_listen(struct channel_name *name);
int channel_connect(const struct channel_name *name);

/* Gives every listener in this network namespace, in an array that the caller frees. Returns the
 * count, or a negative errno value. */
int channel_list(struct channel_name **out);

/* Gives the process and the user at the other end. */
int channel_peer(int socket, struct ucred *out);

/* Takes over `message`. If that is NULL, as it is when memory ran out while it was built, the
 * result is -ENOMEM. It is -ETIMEDOUT if the reader takes nothing for a second. */
int channel_send(int socket, json_t *message);
/* The same, but it waits for a slow reader for as long as `*give_up` is false. */
int channel_send_until(int socket, json_t *message, const atomic_bool *give_up);

/* Start with the first two fields set and the rest zero, and end with channel_reader_free. */
struct channel_reader {
    int socket;
    size_t line_max;

    /* Private. The bytes from `start` to `end` have been received but not yet handed out. */
    char *bytes;
    size_t start, end, capacity;
};

/* Gives the next line, which lasts until the next call, and returns its length. Otherwise it
 * returns -ETIMEDOUT, -EPIPE at the end of the stream, -EMSGSIZE or -ENOMEM. */
ssize_t channel_read(struct channel_reader *reader, int timeout_ms, const char **line);
/* It leaves the socket open. */
void channel_reader_free(struct channel_reader *reader);
