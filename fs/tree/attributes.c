/* attributes.c: operations on an inode itself: its attributes, and how long it lives. */
#include <errno.h>

#include "fs/pool/contents.h"
#include "fs/tree/acl.h"

int tree_getattr(struct pool *pool, uint64_t id, struct tree_entry *out)
{
    struct inode *inode;
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0)
            inode_describe(inode, out);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}

static bool is_valid_time(struct timespec time)
{
    return time.tv_nsec == UTIME_NOW || (time.tv_nsec >= 0 && time.tv_nsec < 1000000000);
}

static int check_change(const struct inode_record *record, const struct stat *wanted,
                        unsigned fields)
{
    if ((fields & TREE_SET_ATIME && !is_valid_time(wanted->st_atim)) ||
        (fields & TREE_SET_MTIME && !is_valid_time(wanted->st_mtim)))
        return -EINVAL;
    if (!(fields & TREE_SET_SIZE))
        return 0;
    if (!S_ISREG(record->mode) || wanted->st_size < 0)
        return S_ISDIR(record->mode) ? -EISDIR : -EINVAL;
    return (uint64_t)wanted->st_size > TREE_SIZE_MAX ? -EFBIG : 0;
}

static int change(struct pool *pool, struct inode *inode, const struct stat *wanted,
                  unsigned fields)
{
    struct inode_record *record = &inode->record;
    struct timespec now = record->ctime = pool_now(pool);
    bool shrinks = fields & TREE_SET_SIZE && (uint64_t)wanted->st_size < record->size;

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

    int result = fields & TREE_SET_MODE ? pool_fail(pool, acl_follow_mode(pool, record)) : 0;
    return result == 0 && shrinks ? contents_trim(pool, inode) : result;
}

int tree_setattr(struct pool *pool, uint64_t id, const struct stat *wanted, unsigned fields,
                 struct tree_entry *out)
{
    struct inode *inode;
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result == 0 && (result = inode_get(pool->inodes, id, &inode)) == 0 &&
        (result = check_change(&inode->record, wanted, fields)) == 0 &&
        (result = change(pool, inode, wanted, fields)) == 0)
        inode_describe(inode, out);
    return pool_leave(pool, result);
}

static int read_link(struct pool *pool, uint64_t id, char target[TREE_TARGET_MAX + 1])
{
    struct inode *inode;
    int result = inode_get(pool->inodes, id, &inode);
    if (result)
        return result;
    if (!S_ISLNK(inode->record.mode))
        return -EINVAL;
    result = inodes_load_target(pool->meta, id, target, TREE_TARGET_MAX + 1);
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

static int open_inode(struct pool *pool, uint64_t id, bool for_writing)
{
    struct inode *inode;
    int result = for_writing && !pool->writable ? -EROFS : inode_get(pool->inodes, id, &inode);
    if (result)
        return result;
    if (inode->record.links == 0 && !inode->awaits_forget && !inode->opens)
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

/* A forget may be an old one that was overtaken, which is why being open counts as well. */
static void let_go(struct pool *pool, uint64_t id, bool forgotten)
{
    pool_enter(pool);
    struct inode *inode = inode_find(pool->inodes, id);
    if (inode && forgotten)
        inode->awaits_forget = false;
    else if (inode && inode->opens && --inode->opens == 0)
        store_stream_done(pool->store, id);
    /* A failure has stopped the pool, and the next opening finishes the job. */
    if (inode && inode->record.links == 0 && !inode->opens && !inode->awaits_forget &&
        !inode->reclaiming && pool->writable && contents_reclaim(pool, inode) == 0 &&
        meta_wants_commit(pool->meta))
        (void)pool_commit(pool);
    pool_leave(pool, 0);
}

void tree_release(struct pool *pool, uint64_t id)
{
    let_go(pool, id, false);
}

void tree_forget(struct pool *pool, uint64_t id)
{
    let_go(pool, id, true);
}
