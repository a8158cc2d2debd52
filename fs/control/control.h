/* control.h: serves the tools while this process has a pool open.
 *
 * A client sends one request. It gets any number of {"item"}, {"progress"} and {"notice",
 * "warning"} messages, and then {"status": 0 or an errno value, "problem", "result"}. Shutting down
 * its side of the socket, or vanishing, cancels its job. Only root and this process's user are
 * served. */
#pragma once
#include "fs/upkeep/upkeep.h"

struct control;

struct control_mount {
    const char *point, *device;
    int fuse_fd;
};

/* Takes over the pool, whether or not it succeeds. `mount` is NULL for a tool, which takes jobs
 * from nobody else; its strings must outlive the control. */
int control_new(struct pool *pool, const struct control_mount *mount, struct control **out);

/* Lets other processes connect. */
int control_listen(struct control *control, const char *pool_id);

/* Returns a socket on which this process can make one request. */
int control_connect_self(struct control *control);

/* Cancels the running job and waits for every request that uses the pool. From now on clients are
 * told to wait, and `fuse_fd` may be closed. */
void control_quiesce(struct control *control);

/* Closes the pool, tells those who wait for that, and frees the control. Returns as pool_close. */
int control_close(struct control *control);

/* Reads the pool's id as text, and whether it takes writes. */
int control_describe(struct pool *pool, char id[2 * POOL_ID_BYTES + 1], bool *writable);
