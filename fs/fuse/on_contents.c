/* on_contents.c: handles the FUSE requests that open, read, write and sync files. */
#include <errno.h>
#include <fcntl.h>

#include "fs/base/error.h"
#include "fs/fuse/handlers.h"
#include "fs/fuse/mappable.h"
#include "fs/fuse/setgid.h"
#include "fs/fuse/waits.h"

enum {
    CONTENT_LOCKS = 251
};

/* What an open file keeps in its handle, `fh`. */
enum {
    HANDLE_PLAIN,
    HANDLE_MAPPABLE /* it is counted in mappable.h */
};

static struct mutex content_locks[CONTENT_LOCKS];

void content_locks_init(void)
{
    for (size_t i = 0; i < CONTENT_LOCKS; i++)
        mutex_init(&content_locks[i]);
}

struct mutex *content_lock_of(fuse_ino_t inode)
{
    return &content_locks[inode % CONTENT_LOCKS];
}

int file_handle_open(struct pool *pool, fuse_ino_t inode, struct fuse_file_info *file)
{
    file->keep_cache = 1;
    if ((file->flags & O_ACCMODE) != O_RDWR) {
        file->fh = HANDLE_PLAIN;
        return 0;
    }
    file->fh = HANDLE_MAPPABLE;
    int error = mappable_open(inode);
    if (error)
        tree_release(pool, inode);
    return error;
}

void file_handle_close(struct pool *pool, fuse_ino_t inode, const struct fuse_file_info *file)
{
    if (file->fh == HANDLE_MAPPABLE)
        mappable_release(inode);
    tree_release(pool, inode);
}

static int try_open(const struct fuse_query *query)
{
    struct pool *pool = pool_of(query->request);
    struct fuse_file_info file = query->file;
    bool for_writing = (file.flags & O_ACCMODE) != O_RDONLY;
    TRY(tree_open(pool, query->inode, for_writing));
    TRY(file_handle_open(pool, query->inode, &file));
    if (file.fh == HANDLE_MAPPABLE && mappable_must_drop_cache(pool, query->inode))
        file.keep_cache = 0;
    /* The kernel sends no RELEASE for a handle whose reply it did not get. */
    if (fuse_reply_open(query->request, &file) != 0)
        file_handle_close(pool, query->inode, &file);
    return 0;
}

static void on_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    waits_serve((struct fuse_query){
        .request = request, .attempt = try_open, .inode = inode, .file = *file});
}

static void on_release(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    file_handle_close(pool_of(request), inode, file);
    reply_status(request, 0);
}

/* A page fault carries its descriptor's O_DIRECT too, but only a direct read has a lock owner. */
static bool is_direct_read(const struct fuse_file_info *file)
{
    return (file->flags & O_DIRECT) && file->lock_owner != 0;
}

static void send_pieces(void *context, const struct iovec *pieces, size_t piece_count)
{
    const struct fuse_query *query = context;
    size_t found_bytes = 0;
    for (size_t i = 0; i < piece_count; i++)
        found_bytes += pieces[i].iov_len;
    if (!is_direct_read(&query->file))
        mappable_note_read(pool_of(query->request), query->inode, (uint64_t)query->offset,
                           query->size, found_bytes);
    fuse_reply_iov(query->request, pieces, (int)piece_count);
}

static int try_read(const struct fuse_query *query)
{
    int error = tree_read_pieces(pool_of(query->request), query->inode, (uint64_t)query->offset,
                                 query->size, send_pieces, (void *)query);
    /* waits_serve must see a timeout as such. To the reader, every other failure is EIO. */
    if (error == 0 || error == -ETIMEDOUT)
        return error;
    return -EIO;
}

static void on_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    waits_serve((struct fuse_query){.request = request,
                                    .attempt = try_read,
                                    .inode = inode,
                                    .offset = offset,
                                    .size = size,
                                    .file = *file});
}

static void on_write(fuse_req_t request, fuse_ino_t inode, const char *bytes, size_t length,
                     off_t offset, struct fuse_file_info *file)
{
    (void)file;
    struct mutex *lock = content_lock_of(inode);
    mutex_lock(lock);
    int error = setgid_before_write(request, inode);
    if (!error)
        error = tree_write(pool_of(request), inode, (uint64_t)offset, bytes, length);
    if (error)
        mappable_note_range(inode, (uint64_t)offset, length);
    mutex_unlock(lock);

    if (error)
        reply_status(request, error);
    else
        fuse_reply_write(request, length);
}

/* A commit covers the whole pool, so it does not matter which file is named. */
static void on_fsync(fuse_req_t request, fuse_ino_t inode, int data_only,
                     struct fuse_file_info *file)
{
    (void)inode, (void)data_only, (void)file;
    int error = pool_sync(pool_of(request));
    reply_status(request, error);
}

/* Notes both ends of a range that may have become a hole. */
static void note_edges(fuse_req_t request, fuse_ino_t inode, off_t offset, int64_t length)
{
    mappable_note_edge(pool_of(request), inode, (uint64_t)offset);
    mappable_note_edge(pool_of(request), inode, (uint64_t)offset + (uint64_t)length);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)file;
    struct mutex *lock = content_lock_of(inode);
    mutex_lock(lock);
    int error = setgid_before_write(request, inode);
    if (!error)
        error = tree_fallocate(pool_of(request), inode, mode, (uint64_t)offset, (uint64_t)length);
    if (!error && (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)))
        note_edges(request, inode, offset, length);
    mutex_unlock(lock);

    reply_status(request, error);
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t from, off_t from_offset,
                               struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                               struct fuse_file_info *to_file, size_t length, int flags)
{
    (void)from_file, (void)to_file, (void)flags;
    struct mutex *lock = content_lock_of(to);
    mutex_lock(lock);
    int64_t count = 0;
    int error = setgid_before_write(request, to);
    if (!error)
        count = tree_clone(pool_of(request), from, (uint64_t)from_offset, to, (uint64_t)to_offset,
                           length);
    if (count < 0)
        error = (int)count;
    if (count > 0)
        note_edges(request, to, to_offset, count);
    mutex_unlock(lock);

    if (error)
        reply_status(request, error);
    else
        fuse_reply_write(request, (size_t)count);
}

static int try_lseek(const struct fuse_query *query)
{
    if (query->offset < 0)
        return -ENXIO;
    int64_t found = mappable_seek(pool_of(query->request), query->inode, (uint64_t)query->offset,
                                  query->whence);
    if (found < 0)
        return (int)found;
    fuse_reply_lseek(query->request, found);
    return 0;
}

static void on_lseek(fuse_req_t request, fuse_ino_t inode, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)file;
    waits_serve((struct fuse_query){.request = request,
                                    .attempt = try_lseek,
                                    .inode = inode,
                                    .offset = offset,
                                    .whence = whence});
}

void handlers_add_contents(struct fuse_lowlevel_ops *table)
{
    /* There is no handler for FLUSH, so close(2) costs no round trip after the first. */
    table->open = on_open;
    table->release = on_release;
    table->read = on_read;
    table->write = on_write;
    table->fsync = on_fsync;
    table->fsyncdir = on_fsync;
    table->fallocate = on_fallocate;
    table->copy_file_range = on_copy_file_range;
    table->lseek = on_lseek;
}
