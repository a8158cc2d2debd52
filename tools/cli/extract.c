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
    int top;
    void *linked; /* a search tree of `struct first_name` */
    bool stopped; /* by Ctrl-C, or because the destination takes no more */
    uint64_t files, damaged, failed, unprivileged;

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
    cli_note(true, "%s: cannot %s: %s", job->path[0] ? job->path : "/", what, strerror(-error));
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
    char *names = job->xattr_names, path[TREE_NAME_MAX + 32];
    snprintf(path, sizeof path, "/proc/self/fd/%d/%s", folder, name);
    ssize_t length = tree_listxattr(job->pool, inode, true, names, sizeof job->xattr_names);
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
    if (!S_ISLNK(from->st_mode))
        return mknodat(folder, name, (from->st_mode & S_IFMT) | 0600, from->st_rdev) ? -errno : 0;
    int result = tree_readlink(job->pool, from->st_ino, job->buffer);
    return result < 0 ? result : symlinkat(job->buffer, folder, name) ? -errno : 0;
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
        cli_note(true, "%s: cannot link it (%s), so it is copied", job->path, strerror(errno));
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

static void copy_entry(struct extraction *job, uint64_t inode, int folder, const char *name,
                       const char *only)
{
    char *end = strchr(job->path, '\0');
    snprintf(end, TREE_NAME_MAX + 2, "/%s", name);
    bool valid = *name && !strchr(name, '/') && strlen(name) <= TREE_NAME_MAX;
    struct tree_entry entry;
    int error = valid ? tree_getattr(job->pool, inode, &entry) : -EUCLEAN;
    if (!error)
        error = S_ISDIR(entry.stat.st_mode) ? copy_directory(job, &entry.stat, folder, name, only)
                                            : copy_leaf(job, &entry.stat, folder, name);
    if (error)
        note_failure(job, "save it", error);
    else
        job->files += !S_ISDIR(entry.stat.st_mode);
    *end = '\0';
    job->stopped |= !show_progress(0);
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

/* Looks up the first component of `*path`, and moves past it. Returns 1, or 0 if there is none. */
static int step(struct pool *pool, const char **path, uint64_t *inode, char name[TREE_NAME_MAX + 1])
{
    do {
        *path += strspn(*path, "/");
        size_t length = strcspn(*path, "/");
        if (length == 0 || length > TREE_NAME_MAX)
            return length ? -ENAMETOOLONG : 0;
        *(char *)mempcpy(name, *path, length) = '\0';
        *path += length;
    } while (strcmp(name, ".") == 0);
    struct tree_entry entry;
    int error = strcmp(name, "..") == 0 ? -EINVAL : tree_lookup(pool, *inode, name, &entry);
    if (!error)
        *inode = entry.stat.st_ino;
    return error ? error : 1;
}

/* `only` is what remains of --only's path below this directory. */
static void copy_contents(struct extraction *job, uint64_t inode, int folder, const char *only)
{
    struct batch *batch = cli_need_memory(calloc(1, sizeof *batch));
    job->ancestors[job->depth++] = inode;
    int result = step(job->pool, &only, &inode, batch->names[0]);
    if (result == 1)
        copy_entry(job, inode, folder, batch->names[0], only);
    for (bool more = result == 0; more && !job->stopped;) {
        batch->count = 0;
        result = tree_list(job->pool, inode, batch->cookie, false, gather_name, batch);
        more = result == 0 && batch->count == BATCH_NAMES;
        for (size_t i = 0; i < batch->count && !job->stopped; i++)
            copy_entry(job, batch->inodes[i], folder, batch->names[i], "");
    }
    if (result < 0)
        note_failure(job, "list it", result);
    job->depth--;
    free(batch);
}

static int check_only(struct extraction *job)
{
    const char *rest = job->only;
    char name[TREE_NAME_MAX + 1];
    uint64_t inode = TOP_DIRECTORY;
    int result;
    while ((result = step(job->pool, &rest, &inode, name)) == 1)
        continue;
    if (result < 0)
        problem_describe(&job->problem,
                         "cannot find %s in the pool: %s. Give its path from the pool's top, "
                         "without the mount point",
                         job->only, strerror(-result));
    return result;
}

static int open_destination(struct extraction *job)
{
    const char *path = job->destination;
    DIR *listing = mkdir(path, 0700) == 0 || errno == EEXIST ? opendir(path) : NULL;
    if (!listing)
        return problem_set(&job->problem, -EIO, "cannot use %s: %s", path, strerror(errno));
    const struct dirent *entry;
    while ((entry = readdir(listing)) &&
           (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..") ||
            !strcmp(entry->d_name, "lost+found")))
        continue;
    int error = 0;
    if (entry)
        error = problem_set(&job->problem, -ENOTEMPTY,
                            "%s is not empty; extract into a new or empty directory", path);
    else if ((job->top = fcntl(dirfd(listing), F_DUPFD_CLOEXEC, 0)) < 0)
        error = problem_set(&job->problem, -EIO, "cannot use %s: %s", path, strerror(errno));
    else
        check_attribute(job, "keep other users out", fchmod(job->top, 0700));
    closedir(listing);
    return error;
}

static int extract(struct pool *pool, void *context)
{
    struct extraction *job = context;
    job->pool = pool;
    job->salvage =
        (struct salvage){.pool = pool, .buffer = job->buffer, .on_copied = show_progress};
    struct tree_entry root;
    struct statvfs space;
    int error = tree_getattr(pool, TOP_DIRECTORY, &root);
    if (error || (error = tree_statfs(pool, &space)))
        return problem_set(&job->problem, error, "cannot read the pool: %s", strerror(-error));
    if ((error = check_only(job)) || (error = open_destination(job)))
        return error;

    progress.total_bytes = (space.f_blocks - space.f_bfree) * space.f_frsize;
    progress.start_ms = progress.shown_ms = clock_now_ms();
    copy_contents(job, TOP_DIRECTORY, job->top, job->only);
    copy_attributes(job, &root.stat, job->top, ".");
    if (syncfs(job->top) != 0)
        note_failure(job, "flush the copy", -errno);
    close(job->top);
    progress_bar_clear();
    return 0;
}

/* It need not exist yet. A disk that is not listed is still known by its label. */
static int check_outside_disks(struct extraction *job, const struct target *target)
{
    char path[PATH_MAX], *absolute = target_absolute(job->destination);
    int error = target_resolve(absolute, false, path);
    if (error == -ENOENT)
        error = target_resolve(dirname(absolute), false, path);
    free(absolute);
    if (error)
        return problem_set(&job->problem, error, "cannot use %s: %s", job->destination,
                           strerror(-error));
    const char *disk = target_overlap(target, path, false);
    for (char *folder = path; !disk && strcmp(folder, "/") != 0;)
        if (connect_is_disk(folder))
            disk = folder;
        else
            folder = dirname(folder);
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
        cli_note(true, "some owners or attributes were not kept; that needs root");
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
    for (int option; (option = cli_option(argc, argv, "", options)) >= 0;) {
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
