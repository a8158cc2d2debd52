/* drive.c: serves an image file as a hard drive that fails, stalls or slows down on demand.
 *
 *     drive IMAGE MOUNTPOINT
 *
 * It needs root, stays in the foreground, and ends when it is unmounted or its parent ends.
 * tests/mount/drive.bash puts a loop device and a filesystem on it. The mount holds three files:
 *
 *     medium   The drive's bytes. One read, write or flush is served at a time.
 *     counts   A line "NAME NUMBER" for each count in mechanism.h.
 *     orders   Each write to it is one order from mechanism.h.
 *
 * The last two answer at once, whatever the drive is doing. */
#define FUSE_USE_VERSION 312
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "tests/support/mechanism.h"

enum node {
    NODE_TOP,
    NODE_MEDIUM,
    NODE_COUNTS,
    NODE_ORDERS,
    NODE_UNKNOWN
};
static const char *const NODE_PATHS[] = {"/", "/medium", "/counts", "/orders"};

enum {
    TEXT_BYTES = 512,
    CACHE_SECONDS = 3600
};

static struct mechanism *mechanism;

/* Returns NODE_UNKNOWN for a path that does not exist. */
static enum node node_at(const char *path)
{
    enum node node = NODE_TOP;
    while (node < NODE_UNKNOWN && strcmp(path, NODE_PATHS[node]) != 0)
        node++;
    return node;
}

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config)
{
    /* The loop device's reads and writes are background requests. Taking one at a time leaves the
     * rest queued in the kernel in order, and leaves threads free for orders and counts. */
    connection->max_background = 1;
    config->direct_io = 1;
    config->entry_timeout = CACHE_SECONDS;
    config->attr_timeout = CACHE_SECONDS;
    return NULL;
}

static int on_getattr(const char *path, struct stat *attributes, struct fuse_file_info *file)
{
    (void)file;
    enum node node = node_at(path);
    if (node == NODE_UNKNOWN)
        return -ENOENT;
    attributes->st_nlink = 1;
    attributes->st_mode = node == NODE_TOP ? S_IFDIR | 0700 : S_IFREG | 0600;
    attributes->st_size = node == NODE_MEDIUM ? mechanism_size(mechanism) : 0;
    return 0;
}

/* A reader that takes the text in one call sees the counts of one instant. */
static int read_counts(char *bytes, size_t length, off_t offset)
{
    char text[TEXT_BYTES];
    int text_length = mechanism_report(mechanism, text, sizeof text);
    if (text_length < 0)
        return text_length;
    if (offset > 0)
        return 0;
    if (length < (size_t)text_length)
        return -EINVAL;
    memcpy(bytes, text, (size_t)text_length);
    return text_length;
}

static int take_order(const char *bytes, size_t length)
{
    char order[TEXT_BYTES];
    if (length >= sizeof order)
        return -EINVAL;
    memcpy(order, bytes, length);
    order[length] = '\0';
    order[strcspn(order, "\n")] = '\0';
    return mechanism_obey(mechanism, order);
}

static int on_read(const char *path, char *bytes, size_t length, off_t offset,
                   struct fuse_file_info *file)
{
    (void)file;
    switch (node_at(path)) {
    case NODE_MEDIUM:
        return mechanism_read(mechanism, bytes, length, offset);
    case NODE_COUNTS:
        return read_counts(bytes, length, offset);
    default:
        return -EACCES;
    }
}

static int on_write(const char *path, const char *bytes, size_t length, off_t offset,
                    struct fuse_file_info *file)
{
    (void)file;
    switch (node_at(path)) {
    case NODE_MEDIUM:
        return mechanism_write(mechanism, bytes, length, offset);
    case NODE_ORDERS: {
        int result = take_order(bytes, length);
        return result < 0 ? result : (int)length;
    }
    default:
        return -EACCES;
    }
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *file)
{
    (void)data_only;
    (void)file;
    return node_at(path) == NODE_MEDIUM ? mechanism_flush(mechanism) : 0;
}

/* The last process to leave a mount namespace unmounts what is in it, and a killed process does so
 * before its files are closed. If that were this one, it would wait for ever for its own answers to
 * the writes of the filesystem on the drive. So it moves to a namespace that holds no mounts. */
static void leave_mount_namespace(void)
{
    if (chdir("/") < 0)
        err(1, "cannot change to /");
    if (unshare(CLONE_NEWNS) < 0)
        err(1, "cannot make a mount namespace");
    /* Without this, the next step would unmount the originals as well. */
    if (mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0)
        err(1, "cannot make the copied mounts private");
    if (umount2("/", MNT_DETACH) < 0)
        err(1, "cannot drop the copied mounts");
}

int main(int argc, char **argv)
{
    static const struct fuse_operations operations = {
        .init = on_init,
        .getattr = on_getattr,
        .read = on_read,
        .write = on_write,
        .fsync = on_fsync,
    };
    if (argc != 3)
        errx(2, "usage: drive IMAGE MOUNTPOINT");
    /* Nobody would end the stall of a drive whose test has died. A dead drive fails every request,
     * which releases every process that waits for it. */
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0)
        err(1, "cannot ask to end with the parent");

    int image = open(argv[1], O_RDWR);
    if (image < 0)
        err(1, "cannot open %s", argv[1]);
    int result = mechanism_new(image, &mechanism);
    if (result < 0)
        errx(1, "cannot use %s: %s", argv[1], strerror(-result));

    char *words[] = {argv[0], "-osubtype=sdfs-drive"};
    struct fuse_args arguments = FUSE_ARGS_INIT(2, words);
    struct fuse *fuse = fuse_new(&arguments, &operations, sizeof operations, NULL);
    if (!fuse || fuse_mount(fuse, argv[2]) != 0)
        errx(1, "cannot mount %s", argv[2]);
    leave_mount_namespace();

    struct fuse_loop_config *threads = fuse_loop_cfg_create();
    if (!threads)
        errx(1, "out of memory");
    return fuse_loop_mt(fuse, threads) == 0 ? 0 : 1;
}
