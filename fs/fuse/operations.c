/* operations.c: gathers the handlers of FUSE requests, and agrees on features with the kernel. */
#include "fs/fuse/operations.h"

#include "fs/base/error.h"
#include "fs/fuse/handlers.h"
#include "fs/fuse/mappable.h"

/* Every other capability is off. In particular the kernel itself truncates on open, clears setuid
 * bits and keeps file locks, and it does not drop pages when it sees a new mtime. With
 * FUSE_CAP_ASYNC_DIO, a program that waits in a direct read could not be killed. */
static const unsigned WANTED_CAPABILITIES = FUSE_CAP_ASYNC_READ | FUSE_CAP_PARALLEL_DIROPS |
                                            FUSE_CAP_READDIRPLUS | FUSE_CAP_EXPORT_SUPPORT |
                                            FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                                            FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_NO_OPENDIR_SUPPORT;

enum {
    TIME_GRANULARITY_NS = 1
};

static void on_init(void *pool, struct fuse_conn_info *connection)
{
    (void)pool;
    connection->want = connection->capable & WANTED_CAPABILITIES;
    connection->max_write = TREE_IO_MAX;
    connection->max_background = OPERATIONS_BACKGROUND_MAX;
    connection->congestion_threshold = OPERATIONS_CONGESTION;
    connection->time_gran = TIME_GRANULARITY_NS;
}

int operations_init(struct fuse_lowlevel_ops *table)
{
    TRY(mappable_init());
    content_locks_init();

    *table = (struct fuse_lowlevel_ops){.init = on_init};
    handlers_add_names(table);
    handlers_add_attributes(table);
    handlers_add_contents(table);
    return 0;
}
