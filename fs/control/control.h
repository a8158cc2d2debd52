/* control.h: serves the tools while this process has a pool open.
 *
 * A client sends one request. It gets any number of {"item"}, {"progress"} and {"notice",
 * "warning"} messages, and then {"status": 0 or an errno value, "problem", "result"}. Shutting down
 * its side of the socket cancels its job. If it vanishes, the job is only interrupted, and goes on
 * when the pool is next mounted. It may first send one of the two bytes below, which then decides.
 * Only the superuser and this process's user are served.
 *
 * The server has two kinds of lock. Its own lock guards the counts of clients, which job is
 * running, and how far closing has come. Each client has a send lock, which keeps its messages
 * whole. Neither is ever held together with the other or with the pool lock, so a client that does
 * not read cannot hold up the pool. Call everything here with no lock held. */
#pragma once
#include "fs/control/text.h"
#include "fs/upkeep/upkeep.h"

struct control;

enum {
    CONTROL_CANCEL_BYTE = 'c',
    CONTROL_INTERRUPT_BYTE = '\n'
};

/* The strings must outlive the server. */
struct control_mount {
    const char *point;
    const char *device; /* major:minor */
    bool is_read_only;
    int fuse_fd; /* it shows when the kernel has let go of the mount */
};

/* These two take over the pool, and close it if they fail. A mount's server takes jobs from any
 * client, and its pool has upkeep in the background. A tool's server takes jobs only through
 * control_connect_self. */
int control_new_for_mount(struct pool *pool, const struct control_mount *mount,
                          struct control **out);
int control_new_for_tool(struct pool *pool, struct control **out);

/* Lets other processes connect. */
int control_listen(struct control *control, const char *pool_id);

/* Returns a socket on which this process can make one request, or a negative errno value. */
int control_connect_self(struct control *control);

/* Interrupts the running job and waits for every request that uses the pool. Afterwards clients are
 * told to wait, and `fuse_fd` may be closed. */
void control_quiesce(struct control *control);

/* Closes the pool, tells the clients that wait for that, and frees the server. Returns as
 * pool_close does. */
int control_close(struct control *control);

struct pool_description {
    char id[POOL_ID_TEXT_BYTES];
    bool writable;
};

/* Returns 0 or -ENOMEM. */
int control_describe(struct pool *pool, struct pool_description *out);
