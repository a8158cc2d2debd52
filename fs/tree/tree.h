/* tree.h: files and directories, with their POSIX meaning.
 *
 * Every call is safe from any thread, and errors are negative errno values. The caller checks
 * permissions, clears the setuid and setgid bits, and keeps the changes to one file's contents from
 * overlapping. In a mount, the kernel shares that work with the handlers (fs/fuse/handlers.h).
 * Access times change only when they are set. An `id` is an inode number; one that does not exist
 * gives -ENOENT.
 *
 * A call that needs a late disk waits for it. If the call changes nothing, it holds up no other
 * call meanwhile, and gives -ETIMEDOUT once the disk's time limit has passed or its thread is
 * interrupted (see fs/base/thread.h). */
#pragma once
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>

#include "fs/pool/pool.h"

enum {
    TREE_NAME_MAX = 255,
    TREE_TARGET_MAX = 4095,
    TREE_LINK_MAX = 65000,           /* names of one file; directories are not limited */
    TREE_XATTR_VALUE_MAX = 64 << 10, /* bytes in one value */
    TREE_XATTR_LIST_MAX = 64 << 10,  /* bytes in one file's names, each with its terminator */
    TREE_XATTR_TOTAL_MAX = 1 << 20,  /* bytes in one file's values */
    TREE_IO_MAX = 1 << 20,           /* bytes in one read or write */
};
#define TREE_SIZE_MAX (1ULL << 62)

struct tree_entry {
    struct stat stat;
    uint32_t generation; /* tells apart two inodes that have had the same id */
    bool sparse;         /* false only if a regular file has no hole */
};

/* What tree_make is to make. */
struct tree_new {
    mode_t mode;  /* type and permissions */
    mode_t umask; /* applied unless the parent has a default ACL */
    uid_t uid;
    gid_t gid;
    dev_t device;       /* for device nodes */
    const char *target; /* for symbolic links */
    bool open;          /* counts as a tree_open too */
};

/* The `fields` of tree_setattr. */
enum {
    TREE_SET_MODE = 1,
    TREE_SET_UID = 2,
    TREE_SET_GID = 4,
    TREE_SET_SIZE = 8,
    TREE_SET_ATIME = 16, /* either time may have a tv_nsec of UTIME_NOW */
    TREE_SET_MTIME = 32,
};

/* `name` may be "..", or "." even if `parent` is not a directory. */
int tree_lookup(struct pool *pool, uint64_t parent, const char *name, struct tree_entry *out);
int tree_getattr(struct pool *pool, uint64_t id, struct tree_entry *out);
/* Copies the chosen `fields` from `wanted`. Setting the size also sets mtime, unless that is given.
 */
int tree_setattr(struct pool *pool, uint64_t id, const struct stat *wanted, unsigned fields,
                 struct tree_entry *out);

int tree_make(struct pool *pool, uint64_t parent, const char *name, const struct tree_new *what,
              struct tree_entry *out);
int tree_link(struct pool *pool, uint64_t id, uint64_t parent, const char *name,
              struct tree_entry *out);
int tree_unlink(struct pool *pool, uint64_t parent, const char *name);
int tree_rmdir(struct pool *pool, uint64_t parent, const char *name);
/* `flags` may be RENAME_NOREPLACE or RENAME_EXCHANGE. */
int tree_rename(struct pool *pool, uint64_t old_parent, const char *old_name, uint64_t new_parent,
                const char *new_name, unsigned flags);
int tree_readlink(struct pool *pool, uint64_t id, char target[TREE_TARGET_MAX + 1]);

/* Returns false to stop. It runs with the pool lock held, so it must not call into the pool. */
typedef bool tree_visitor(void *context, const char *name, const struct tree_entry *entry,
                          uint64_t cookie);
enum listing_kind {
    LIST_NAMES, /* only st_ino and the type in st_mode are filled in */
    LIST_NAMES_AND_ATTRIBUTES
};
/* A cookie marks a position in a directory. Visits the names after `cookie` (0 for all), "." and
 * ".." first and then in order of creation. */
int tree_list(struct pool *pool, uint64_t id, uint64_t cookie, enum listing_kind kind,
              tree_visitor *visit, void *context);

/* An inode with no names lives until it is both forgotten and not open, or the pool closes. The
 * caller need not count lookups, and passes on every forget. Reading and writing need no tree_open.
 */
int tree_open(struct pool *pool, uint64_t id, bool for_writing);
void tree_release(struct pool *pool, uint64_t id);
void tree_forget(struct pool *pool, uint64_t id);

/* Receives all the bytes of a read, in at most 1000 pieces that last for the call. No lock is
 * held. */
typedef void tree_sink(void *context, const struct iovec *pieces, size_t piece_count);
/* Calls `sink` exactly once and returns 0, or never and returns an error. The read is short only at
 * the end of the file. If any byte is beyond recovery, the whole read fails with -EIO. */
int tree_read_pieces(struct pool *pool, uint64_t id, uint64_t offset, size_t length,
                     tree_sink *sink, void *context);
/* Does the same, but copies the bytes out. Returns how many there were. */
ssize_t tree_read(struct pool *pool, uint64_t id, uint64_t offset, void *bytes, size_t length);
/* Writes all or nothing, also across a crash. */
int tree_write(struct pool *pool, uint64_t id, uint64_t offset, const void *bytes, size_t length);
/* `mode` is as for fallocate(2), with KEEP_SIZE, PUNCH_HOLE or ZERO_RANGE. It reserves nothing, and
 * only refuses what would not fit now. A crash may leave a large range partly punched. */
int tree_fallocate(struct pool *pool, uint64_t id, int mode, uint64_t offset, uint64_t length);
/* `whence` is SEEK_DATA or SEEK_HOLE. Returns the offset, or -ENXIO as lseek(2) does. */
int64_t tree_seek(struct pool *pool, uint64_t id, uint64_t offset, int whence);
/* Makes a range share the bytes of another. Returns the count, which may be short and is at most
 * 1 GiB. */
int64_t tree_clone(struct pool *pool, uint64_t from_id, uint64_t from_offset, uint64_t to_id,
                   uint64_t to_offset, uint64_t length);

/* These behave as the system calls do: a `size` of 0 asks for the length. The two POSIX ACL
 * attributes are kept in step with the mode. */
ssize_t tree_getxattr(struct pool *pool, uint64_t id, const char *name, void *value, size_t size);
enum xattr_view {
    XATTRS_ALL,
    XATTRS_WITHOUT_TRUSTED /* as a user other than root sees them */
};
ssize_t tree_listxattr(struct pool *pool, uint64_t id, enum xattr_view view, char *names,
                       size_t size);
/* A flag for tree_setxattr, beside XATTR_CREATE and XATTR_REPLACE. It says that an access ACL is
 * being set by a user outside the file's group, so the file loses its setgid bit. */
enum {
    TREE_XATTR_CLEAR_SETGID = 1 << 16
};
int tree_setxattr(struct pool *pool, uint64_t id, const char *name, const void *value, size_t size,
                  int flags);
int tree_removexattr(struct pool *pool, uint64_t id, const char *name);

int tree_statfs(struct pool *pool, struct statvfs *out);
