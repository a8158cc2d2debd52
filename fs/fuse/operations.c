/* operations.c: turns FUSE requests into calls on the tree.
 *
 * A round trip costs more than most of the work behind it. Every change passes through the kernel,
 * so it may keep names, attributes, listings and pages for as long as it likes. */
#include "fs/fuse/operations.h"

#include "fs/fuse/handlers.h"

static void on_init(void *pool, struct fuse_conn_info *connection)
{
    (void)pool;

    /* All else is off. In particular the kernel truncates on open, clears setuid bits and keeps
     * locks itself, and does not drop pages when it sees a new mtime. With
     * FUSE_CAP_ASYNC_DIO, a program that waits in a direct read could not be killed. */
    connection->want = connection->capable &
                       (FUSE_CAP_ASYNC_READ | FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_READDIRPLUS |
                        FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                        FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_NO_OPENDIR_SUPPORT);
    connection->max_write = TREE_IO_MAX;
    connection->max_background = OPERATIONS_BACKGROUND_MAX;
    connection->congestion_threshold = OPERATIONS_CONGESTION;
    connection->time_gran = 1;
}

/* With no flush, close(2) costs no round trip after the first. */
void operations_init(struct fuse_lowlevel_ops *table)
{
    *table = (struct fuse_lowlevel_ops){.init = on_init};
    handlers_add_names(table);
    handlers_add_attributes(table);
    handlers_add_contents(table);
}
