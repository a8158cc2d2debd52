/* inodes.h: the records of inodes, with their link targets and extended attributes. A function that
 * looks for something returns -ENOENT if it is absent. meta.h has the locking and other errors. */
#pragma once
#include "fs/meta/meta.h"

struct inode_record {
    uint64_t id;
    uint32_t generation, mode, uid, gid, links;
    uint64_t size;
    uint64_t stored; /* the bytes that its extents cover */
    uint64_t parent; /* set only for a directory */
    uint64_t device; /* the number of the device that a special file stands for */
    bool has_xattrs;
    struct timespec atime, mtime, ctime;
};

int inodes_load(struct meta *meta, uint64_t id, struct inode_record *out);
int inodes_save(struct meta *meta, const struct inode_record *inode);
/* Deletes its link target and extended attributes too, but not its extents. */
int inodes_delete(struct meta *meta, const struct inode_record *inode);

/* Gives the target with a terminator. One that does not fit in `size` bytes is -EIO. */
int inodes_load_target(struct meta *meta, uint64_t id, char *target, size_t size);
int inodes_save_target(struct meta *meta, uint64_t id, const char *target);

/* An unfinished inode has no name, or extents past its end. The next opening completes the work. */
int inodes_set_unfinished(struct meta *meta, uint64_t id, bool unfinished);
/* Gives the lowest id of an unfinished inode, from `from` on. */
int inodes_next_unfinished(struct meta *meta, uint64_t from, uint64_t *id);

/* Gives the value's length, and copies it if it fits. */
int xattrs_load(struct meta *meta, uint64_t id, const char *name, void *value, size_t size,
                size_t *length);
int xattrs_save(struct meta *meta, uint64_t id, const char *name, const void *value, size_t length);
int xattrs_delete(struct meta *meta, uint64_t id, const char *name);
/* The visitor borrows the name, and may not call xattrs_list. */
typedef void xattr_visitor(void *context, const char *name, size_t value_length);
int xattrs_list(struct meta *meta, uint64_t id, xattr_visitor *visit, void *context);
