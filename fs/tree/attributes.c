/* attributes.c: operations on an inode itself: its attributes, and how long it lives. */
#include <errno.h>

#include "fs/base/error.h"
#include "fs/pool/commit.h"
#include "fs/pool/contents.h"
#include "fs/pool/operation.h"
#include "fs/pool/state.h"
#include "fs/tree/acl.h"
#include "fs/tree/describe.h"
#include "fs/tree/tree.h"

enum {
    NS_PER_SECOND = 1000000000
};

int tree_getattr(struct pool *pool, uint64_t id, struct tree_entry *out)
{
    struct inode *inode;
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0)
            describe_inode(inode, out);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}

static bool is_valid_time(struct timespec time)
{
    return time.tv_nsec == UTIME_NOW || (time.tv_nsec >= 0 && time.tv_nsec < NS_PER_SECOND);
}

static int check_change(const struct inode_record *record, const struct stat *wanted,
                        unsigned fields)
{
    if ((fields & TREE_SET_ATIME) && !is_valid_time(wanted->st_atim))
        return -EINVAL;
    if ((fields & TREE_SET_MTIME) && !is_valid_time(wanted->st_mtim))
        return -EINVAL;
    if (!(fields & TREE_SET_SIZE))
        return 0;
    if (S_ISDIR(record->mode))
        return -EISDIR;
    if (!S_ISREG(record->mode) || wanted->st_size < 0)
        return -EINVAL;
    return (uint64_t)wanted->st_size > TREE_SIZE_MAX ? -EFBIG : 0;
}

static int apply_change(struct pool *pool, struct inode *inode, const struct stat *wanted,
                        unsigned fields)
{
    struct inode_record *record = &inode->record;
    struct timespec now = pool_now(pool);
    bool shrinks = (fields & TREE_SET_SIZE) && (uint64_t)wanted->st_size < record->size;

    record->ctime = now;
    if (fields & TREE_SET_MODE)
        record->mode = (record->mode & S_IFMT) | (wanted->st_mode & 07777);
    if (fields & TREE_SET_UID)
        record->uid = wanted->st_uid;
    if (fields & TREE_SET_GID)
        record->gid = wanted->st_gid;
    if (fields & TREE_SET_SIZE) {
        record->size = (uint64_t)wanted->st_size;
        record->mtime = now;
    }
    if (fields & TREE_SET_ATIME)
        record->atime = wanted->st_atim.tv_nsec == UTIME_NOW ? now : wanted->st_atim;
    if (fields & TREE_SET_MTIME)
        record->mtime = wanted->st_mtim.tv_nsec == UTIME_NOW ? now : wanted->st_mtim;
    inode_changed(pool->inodes, inode);

    if (fields & TREE_SET_MODE) {
        int result = acl_follow_mode(pool, record);
        if (result)
            return pool_fail(pool, result);
    }
    if (shrinks)
        return contents_trim(pool, inode);
    return 0;
}

static int set_attributes(struct pool *pool, uint64_t id, const struct stat *wanted,
                          unsigned fields, struct tree_entry *out)
{
    struct inode *inode;
    TRY(inode_get(pool->inodes, id, &inode));
    TRY(check_change(&inode->record, wanted, fields));
    TRY(apply_change(pool, inode, wanted, fields));
    describe_inode(inode, out);
    return 0;
}

int tree_setattr(struct pool *pool, uint64_t id, const struct stat *wanted, unsigned fields,
                 struct tree_entry *out)
{
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result == 0)
        result = set_attributes(pool, id, wanted, fields, out);
    return pool_leave(pool, result);
}

static int read_link(struct pool *pool, uint64_t id, char target[TREE_TARGET_MAX + 1])
{
    struct inode *inode;
    TRY(inode_get(pool->inodes, id, &inode));
    if (!S_ISLNK(inode->record.mode))
        return -EINVAL;
    int result = inodes_load_target(pool->meta, id, target, TREE_TARGET_MAX + 1);
    /* Every link has a target, so one that is missing means damage. */
    return result == -ENOENT ? -EIO : result;
}

int tree_readlink(struct pool *pool, uint64_t id, char target[TREE_TARGET_MAX + 1])
{
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = read_link(pool, id, target);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}

/* Tells whether an inode has no name, and nobody can still be using it. A forget may be an old one
 * that was overtaken by an open, which is why both count. */
static bool is_unreachable(const struct inode *inode)
{
    return inode->record.links == 0 && !inode->awaits_forget && inode->opens == 0;
}

static int open_inode(struct pool *pool, uint64_t id, bool for_writing)
{
    struct inode *inode;
    if (for_writing && !pool_is_writable(pool))
        return -EROFS;
    TRY(inode_get(pool->inodes, id, &inode));
    if (is_unreachable(inode))
        return -ENOENT;
    inode->opens++;
    return 0;
}

int tree_open(struct pool *pool, uint64_t id, bool for_writing)
{
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = open_inode(pool, id, for_writing);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}

/* Errors are not passed on: a failure has stopped the pool, and its next opening deletes the inode.
 */
static void reclaim_if_unreachable(struct pool *pool, struct inode *inode)
{
    if (!is_unreachable(inode) || inode->reclaiming || !pool_is_writable(pool))
        return;
    int result = contents_reclaim(pool, inode);
    if (result == 0 && meta_wants_commit(pool->meta))
        (void)pool_commit(pool);
}

void tree_release(struct pool *pool, uint64_t id)
{
    pool_enter(pool);
    struct inode *inode = inode_find(pool->inodes, id);
    if (inode && inode->opens > 0) {
        inode->opens--;
        if (inode->opens == 0)
            store_stream_done(pool->store, id);
    }
    if (inode)
        reclaim_if_unreachable(pool, inode);
    pool_leave(pool, 0);
}

void tree_forget(struct pool *pool, uint64_t id)
{
    pool_enter(pool);
    struct inode *inode = inode_find(pool->inodes, id);
    if (inode) {
        inode->awaits_forget = false;
        reclaim_if_unreachable(pool, inode);
    }
    pool_leave(pool, 0);
}
