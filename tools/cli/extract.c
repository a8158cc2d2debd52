/* extract.c: `sdfs extract`, which copies a pool's tree into a plain directory.
 *
 * Names come from the disks and are not trusted. Nothing lands outside the destination because that
 * starts empty, every name is one component and is made anew relative to its parent's descriptor,
 * and other users are kept out until the end. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/base/error.h"
#include "fs/control/commands.h"
#include "fs/tree/tree.h"
#include "tools/cli/cli.h"
#include "tools/cli/client.h"
#include "tools/cli/damage.h"
#include "tools/cli/meter.h"
#include "tools/cli/salvage.h"
#include "tools/cli/sdfs.h"
#include "tools/common/progress_bar.h"

enum {
    DEPTH_MAX = 2048,
    BATCH_NAMES = 64,
    METER_GAP_MS = 200
};

struct extraction {
    const char *destination, *only;
    struct problem problem;
    struct pool *pool;
    struct salvage salvage;
    int top;      /* the destination, open */
    void *linked; /* a search tree of `struct first_name` */
    bool stopped; /* by Ctrl-C, or because the destination takes no more */
    uint64_t files, damaged, failed;
    uint64_t unprivileged; /* attributes that only root could have set */

    unsigned depth;
    uint64_t ancestors[DEPTH_MAX];
    char path[(DEPTH_MAX + 1) * (TREE_NAME_MAX + 1) + 1]; /* from the pool's top; "" for that */
    char xattr_names[TREE_XATTR_LIST_MAX];
    char buffer[TREE_IO_MAX];
};

/* Where a file with several names was first saved, and what it lacks. */
struct first_name {
    uint64_t inode;
    char *path;
    struct damaged_range *lost;
    size_t lost_count;
};

/* Names are gathered first, because the pool cannot be called from within a listing. */
struct batch {
    size_t count;
    uint64_t cookie;
    char names[BATCH_NAMES][TREE_NAME_MAX + 2];
    uint64_t inodes[BATCH_NAMES];
};

static struct {
    uint64_t done_bytes, total_bytes;
    int64_t start_ms, shown_ms;
} progress;

/* Returns whether to go on. */
static bool show_progress(size_t bytes)
{
    progress.done_bytes += bytes;
    int64_t now_ms = clock_now_ms();
    if (now_ms - progress.shown_ms < METER_GAP_MS)
        return !client_interrupted();
    progress.shown_ms = now_ms;
    json_t *state =
        json_pack("{ss sI sI sI}", "job", "extract", "done_bytes", (json_int_t)progress.done_bytes,
                  "total_bytes", (json_int_t)progress.total_bytes, "elapsed_ms",
                  (json_int_t)(now_ms - progress.start_ms));
    meter_show(state);
    json_decref(state);
    return !client_interrupted();
}

static void note_failure(struct extraction *job, const char *what, int error)
{
    job->failed++;
    job->stopped |= error == -ENOSPC || error == -EDQUOT || error == -EROFS;
    cli_warn("%s: cannot %s: %s", job->path[0] ? job->path : "/", what, strerror(-error));
}

/* Takes a system call's result. What only root may set is counted, and mentioned once. */
static bool check_attribute(struct extraction *job, const char *what, int result)
{
    if (result != 0 && errno == EPERM && geteuid() != 0)
        job->unprivileged++;
    else if (result != 0)
        note_failure(job, what, -errno);
    return result == 0;
}

static void copy_xattrs(struct extraction *job, uint64_t inode, int folder, const char *name)
{
    char *names = job->xattr_names;
    char path[TREE_NAME_MAX + 32];
    snprintf(path, sizeof path, "/proc/self/fd/%d/%s", folder, name);
    ssize_t length = tree_listxattr(job->pool, inode, XATTRS_ALL, names, sizeof job->xattr_names);
    if (length < 0 || (length > 0 && names[length - 1] != '\0')) {
        note_failure(job, "list its extended attributes", length < 0 ? (int)length : -EIO);
        return;
    }
    for (const char *key = names; key < names + length; key += strlen(key) + 1) {
        ssize_t size = tree_getxattr(job->pool, inode, key, job->buffer, TREE_XATTR_VALUE_MAX);
        if (size < 0) {
            note_failure(job, "read an extended attribute", (int)size);
            continue;
        }
        int result = lsetxattr(path, key, job->buffer, (size_t)size, 0);
        if (result != 0 && errno == ENOSPC) /* on ext4 this means that the value is too long */
            errno = E2BIG;
        check_attribute(job, "set an extended attribute", result);
    }
}

/* In this order because chown clears capabilities and setuid bits. */
static void copy_attributes(struct extraction *job, const struct stat *from, int folder,
                            const char *name)
{
    bool owned =
        check_attribute(job, "set its owner",
                        fchownat(folder, name, from->st_uid, from->st_gid, AT_SYMLINK_NOFOLLOW));
    copy_xattrs(job, from->st_ino, folder, name);
    check_attribute(job, "set its times",
                    utimensat(folder, name, (struct timespec[]){from->st_atim, from->st_mtim},
                              AT_SYMLINK_NOFOLLOW));
    mode_t mode = from->st_mode & (owned ? ALLPERMS : ACCESSPERMS | S_ISVTX);
    if (!S_ISLNK(from->st_mode))
        check_attribute(job, "set its mode", fchmodat(folder, name, mode, 0));
}

static void list_damage(struct extraction *job, const struct damaged_range *lost, size_t count)
{
    if (count == 0)
        return;
    json_t *file = cli_need_memory(commands_damaged_file(job->path, lost, count));
    progress_bar_clear();
    damage_print_file(file);
    json_decref(file);
    job->damaged++;
}

static int make_file(struct extraction *job, const struct stat *from, int folder, const char *name)
{
    int out = openat(folder, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (out < 0)
        return -errno;
    int error = salvage_file(&job->salvage, from->st_ino, (uint64_t)from->st_size, out);
    if (close(out) != 0 && !error)
        error = -errno;
    /* A file that was cut short must not pass for a whole one. */
    if (!error)
        list_damage(job, job->salvage.lost, job->salvage.lost_count);
    else if (unlinkat(folder, name, 0) != 0)
        note_failure(job, "remove the partial copy", -errno);
    return error;
}

static int make_leaf(struct extraction *job, const struct stat *from, int folder, const char *name)
{
    job->salvage.lost_count = 0;
    if (S_ISREG(from->st_mode))
        return make_file(job, from, folder, name);
    if (S_ISLNK(from->st_mode)) {
        int result = tree_readlink(job->pool, from->st_ino, job->buffer);
        if (result < 0)
            return result;
        return symlinkat(job->buffer, folder, name) == 0 ? 0 : -errno;
    }
    mode_t private_mode = (from->st_mode & S_IFMT) | 0600;
    return mknodat(folder, name, private_mode, from->st_rdev) == 0 ? 0 : -errno;
}

static int compare_inodes(const void *a, const void *b)
{
    const struct first_name *left = a, *right = b;
    return (left->inode > right->inode) - (left->inode < right->inode);
}

static void free_first_name(void *node)
{
    struct first_name *first = node;
    free(first->path);
    free(first->lost);
    free(first);
}

static void remember_first_name(struct extraction *job, uint64_t inode)
{
    struct first_name *first = cli_need_memory(malloc(sizeof *first));
    *first = (struct first_name){inode, cli_need_memory(strdup(job->path + 1)), job->salvage.lost,
                                 job->salvage.lost_count};
    job->salvage.lost = NULL;
    job->salvage.lost_capacity = 0;
    cli_need_memory(tsearch(first, &job->linked, compare_inodes));
}

static int copy_leaf(struct extraction *job, const struct stat *from, int folder, const char *name)
{
    struct first_name **first =
        tfind(&(struct first_name){.inode = from->st_ino}, &job->linked, compare_inodes);
    if (first && linkat(job->top, (*first)->path, folder, name, 0) == 0) {
        list_damage(job, (*first)->lost, (*first)->lost_count);
        return 0;
    }
    if (first)
        cli_warn("%s: cannot link it (%s), so it is copied", job->path, strerror(errno));
    int error = make_leaf(job, from, folder, name);
    if (error)
        return error;
    copy_attributes(job, from, folder, name);
    if (!first && from->st_nlink > 1)
        remember_first_name(job, from->st_ino);
    return 0;
}

static void copy_contents(struct extraction *job, uint64_t inode, int folder, const char *only);

static int copy_directory(struct extraction *job, const struct stat *from, int folder,
                          const char *name, const char *only)
{
    if (job->depth == DEPTH_MAX)
        return -ENAMETOOLONG;
    for (unsigned i = 0; i < job->depth; i++)
        if (job->ancestors[i] == from->st_ino)
            return -ELOOP;
    if (mkdirat(folder, name, 0700) != 0)
        return -errno;
    int inner = openat(folder, name, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (inner < 0)
        return -errno;
    copy_contents(job, from->st_ino, inner, only);
    close(inner);
    copy_attributes(job, from, folder, name);
    return 0;
}

static int copy_inode(struct extraction *job, uint64_t inode, int folder, const char *name,
                      const char *only)
{
    if (*name == '\0' || strchr(name, '/') || strlen(name) > TREE_NAME_MAX)
        return -EUCLEAN;
    struct tree_entry entry;
    TRY(tree_getattr(job->pool, inode, &entry));
    if (S_ISDIR(entry.stat.st_mode))
        return copy_directory(job, &entry.stat, folder, name, only);
    TRY(copy_leaf(job, &entry.stat, folder, name));
    job->files++;
    return 0;
}

static void copy_entry(struct extraction *job, uint64_t inode, int folder, const char *name,
                       const char *only)
{
    char *end = strchr(job->path, '\0');
    snprintf(end, TREE_NAME_MAX + 2, "/%s", name);
    int error = copy_inode(job, inode, folder, name, only);
    if (error)
        note_failure(job, "save it", error);
    *end = '\0';
    if (!show_progress(0))
        job->stopped = true;
}

static bool gather_name(void *context, const char *name, const struct tree_entry *entry,
                        uint64_t cookie)
{
    struct batch *batch = context;
    batch->cookie = cookie;
    if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return true;
    snprintf(batch->names[batch->count], sizeof batch->names[0], "%s", name);
    batch->inodes[batch->count++] = entry->stat.st_ino;
    return batch->count < BATCH_NAMES;
}

/* Moves past slashes and "." components, and tells whether a name follows. */
static bool skip_to_name(const char **path)
{
    for (;;) {
        *path += strspn(*path, "/");
        bool is_dot = **path == '.' && strcspn(*path, "/") == 1;
        if (!is_dot)
            return **path != '\0';
        (*path)++;
    }
}

/* Looks up the name at the start of `*path` in the directory `*inode`, and moves both on. */
static int follow_name(struct pool *pool, const char **path, uint64_t *inode,
                       char name[TREE_NAME_MAX + 1])
{
    size_t length = strcspn(*path, "/");
    if (length > TREE_NAME_MAX)
        return -ENAMETOOLONG;
    memcpy(name, *path, length);
    name[length] = '\0';
    *path += length;
    if (strcmp(name, "..") == 0)
        return -EINVAL;
    struct tree_entry entry;
    TRY(tree_lookup(pool, *inode, name, &entry));
    *inode = entry.stat.st_ino;
    return 0;
}

static int copy_one_entry(struct extraction *job, uint64_t inode, int folder, const char *only)
{
    char name[TREE_NAME_MAX + 1];
    TRY(follow_name(job->pool, &only, &inode, name));
    copy_entry(job, inode, folder, name, only);
    return 0;
}

static int copy_all_entries(struct extraction *job, uint64_t inode, int folder)
{
    struct batch *batch = cli_need_memory(calloc(1, sizeof *batch));
    int error = 0;
    bool more = true;
    while (more && !job->stopped) {
        batch->count = 0;
        error = tree_list(job->pool, inode, batch->cookie, LIST_NAMES, gather_name, batch);
        more = !error && batch->count == BATCH_NAMES;
        for (size_t i = 0; i < batch->count && !job->stopped; i++)
            copy_entry(job, batch->inodes[i], folder, batch->names[i], "");
    }
    free(batch);
    return error;
}

/* `only` is what remains of --only's path below this directory. */
static void copy_contents(struct extraction *job, uint64_t inode, int folder, const char *only)
{
    job->ancestors[job->depth++] = inode;
    int error;
    if (skip_to_name(&only))
        error = copy_one_entry(job, inode, folder, only);
    else
        error = copy_all_entries(job, inode, folder);
    if (error)
        note_failure(job, "list it", error);
    job->depth--;
}

static int check_only(struct extraction *job)
{
    const char *rest = job->only;
    uint64_t inode = TOP_DIRECTORY;
    while (skip_to_name(&rest)) {
        char name[TREE_NAME_MAX + 1];
        int error = follow_name(job->pool, &rest, &inode, name);
        if (error)
            return problem_set(&job->problem, error,
                               "cannot find %s in the pool: %s. Give its path from the pool's top, "
                               "without the mount point",
                               job->only, strerror(-error));
    }
    return 0;
}

/* A new filesystem counts as empty. */
static bool is_empty(DIR *listing)
{
    for (const struct dirent *entry = readdir(listing); entry; entry = readdir(listing)) {
        const char *name = entry->d_name;
        if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0 && strcmp(name, "lost+found") != 0)
            return false;
    }
    return true;
}

static int refuse_destination(struct extraction *job, int error)
{
    return problem_set(&job->problem, error, "cannot use %s: %s", job->destination,
                       strerror(-error));
}

static int take_destination(struct extraction *job, DIR *listing)
{
    if (!is_empty(listing))
        return problem_set(&job->problem, -ENOTEMPTY,
                           "%s is not empty; extract into a new or empty directory",
                           job->destination);
    job->top = fcntl(dirfd(listing), F_DUPFD_CLOEXEC, 0);
    if (job->top < 0)
        return refuse_destination(job, -errno);
    check_attribute(job, "keep other users out", fchmod(job->top, 0700));
    return 0;
}

static int open_destination(struct extraction *job)
{
    if (mkdir(job->destination, 0700) != 0 && errno != EEXIST)
        return refuse_destination(job, -errno);
    DIR *listing = opendir(job->destination);
    if (!listing)
        return refuse_destination(job, -errno);
    int error = take_destination(job, listing);
    closedir(listing);
    return error;
}

static int extract(struct pool *pool, void *context)
{
    struct extraction *job = context;
    job->pool = pool;
    job->salvage =
        (struct salvage){.pool = pool, .buffer = job->buffer, .on_copied = show_progress};
    struct tree_entry top;
    struct statvfs space;
    int error = tree_getattr(pool, TOP_DIRECTORY, &top);
    if (!error)
        error = tree_statfs(pool, &space);
    if (error)
        return problem_set(&job->problem, error, "cannot read the pool: %s", strerror(-error));
    TRY(check_only(job));
    TRY(open_destination(job));

    progress.total_bytes = (space.f_blocks - space.f_bfree) * space.f_frsize;
    progress.start_ms = clock_now_ms();
    progress.shown_ms = progress.start_ms;
    copy_contents(job, TOP_DIRECTORY, job->top, job->only);
    copy_attributes(job, &top.stat, job->top, ".");
    if (syncfs(job->top) != 0)
        note_failure(job, "flush the copy", -errno);
    close(job->top);
    progress_bar_clear();
    return 0;
}

/* Returns the nearest directory at or above `path` that has a label, or NULL. It shortens `path`.
 */
static const char *find_labelled_ancestor(char *path)
{
    for (char *folder = path; strcmp(folder, "/") != 0; folder = dirname(folder))
        if (connect_is_disk(folder))
            return folder;
    return NULL;
}

/* The destination need not exist yet. A disk that is not listed is still known by its label. */
static int check_outside_disks(struct extraction *job, const struct target *target)
{
    char path[PATH_MAX];
    char *absolute = target_absolute(job->destination);
    int error = target_resolve(absolute, TARGET_TIMEOUT_MS, path);
    if (error == -ENOENT)
        error = target_resolve(dirname(absolute), TARGET_TIMEOUT_MS, path);
    free(absolute);
    if (error)
        return refuse_destination(job, error);
    const char *disk = target_disk_holding(target, path);
    if (!disk)
        disk = find_labelled_ancestor(path);
    if (disk)
        return problem_set(&job->problem, -EINVAL,
                           "%s is inside the disk %s; extract to a place outside the disks",
                           job->destination, disk);
    return 0;
}

static int report(const struct extraction *job)
{
    printf("Extracted %s (%s).\n", meter_count(job->files, "file").text,
           meter_size(progress.done_bytes).text);
    if (job->unprivileged)
        cli_warn("some owners or attributes were not kept; that needs root");
    if (job->stopped)
        return cli_fail("stopped before the end: %s holds only some of the files",
                        job->destination);
    if (job->damaged)
        cli_fail("%s saved with zeros in place of the lost bytes listed",
                 meter_count(job->damaged, "damaged file").text);
    if (job->failed)
        cli_fail("%s; see the warnings above", meter_count(job->failed, "other failure").text);
    return job->damaged || job->failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

int subcommand_extract(int argc, char **argv)
{
    static const struct option options[] = {{"to", required_argument, NULL, 't'},
                                            {"only", required_argument, NULL, 'o'},
                                            CLI_OPTIONS_END};
    const char *destination = NULL, *only = NULL;
    int option;
    while (cli_next_option(argc, argv, "", options, &option)) {
        const char **setting = option == 't' ? &destination : &only;
        if (*setting)
            cli_usage_error("--%s may be given once", option == 't' ? "to" : "only");
        *setting = optarg;
    }
    if (!destination)
        cli_usage_error("extract needs --to DEST");
    cli_need_arguments(argc, 1, "the pool's directories");
    struct target target = {0};
    target_add_directories(&target, argv + optind, argc - optind);

    struct extraction *job = cli_need_memory(calloc(1, sizeof *job));
    job->destination = destination;
    job->only = only ? only : "";
    int error = check_outside_disks(job, &target);
    if (!error)
        error = client_read_pool(&target, "Copy the files from there, or unmount it first", extract,
                                 job, &job->problem);
    int status = error ? cli_fail("%s", job->problem.text) : report(job);
    tdestroy(job->linked, free_first_name);
    free(job->salvage.lost);
    free(job);
    target_free(&target);
    return status;
}
