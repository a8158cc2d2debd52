/* mappable.c: keeps lseek from calling data a hole while it lies only in a shared mapping.
 *
 * The kernel asks where the holes are without first sending its dirty pages, and a copy that
 * skipped those bytes would lose them. fuse_lowlevel_notify_inval_inode would make it send them,
 * but that call waits for this daemon's own replies and no signal ends the wait. A daemon that was
 * stopped during it could never exit. So the daemon works out which pages might be dirty.
 *
 * Only a file that is open O_RDWR can have dirty pages; a mapping delays the RELEASE until they are
 * written. Each such file has a hull, which is one range of pages that only grows.
 *
 * Invariant: a cached page of such a file holds some stored data, or lies in the hull.
 *
 * A page with no data can be in the cache for these reasons:
 * 1. It was there before the file was opened. Opening it drops the cache if that is possible.
 * 2. It was read, either as a hole or past the end of the file. The READ widens the hull.
 * 3. It lost its data to a punch, a truncation or the copy of a hole. The kernel drops the pages
 *    that lie wholly in the range, and those at the edges widen the hull.
 * 4. It was filled for a WRITE that failed, which widens the hull too.
 *
 * The kernel holds the inode's lock during 3, 4 and lseek, so a seek sees none of them half done.
 */
#include "fs/fuse/mappable.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/base/hash_table.h"
#include "fs/base/lock.h"

enum {
    TABLE_BUCKETS = 1024,
    PAST_END_FLAGS = 1021
};

/* In bytes, at page boundaries. It is empty if `start` is not below `end`. */
struct hull {
    uint64_t start, end;
};

struct mappable_file {
    struct hash_link link; /* its key is the inode number */
    unsigned handles;
    struct hull hull;
};

/* It guards the table and the files in it. */
static struct mutex table_lock = MUTEX_INITIALIZER;
static struct hash_table table;
/* This copy of the table's count lets reads skip the lock while no file is mappable. */
static atomic_size_t file_count;

/* A read that races with a truncation can leave a page of zeros cached past the end of the file,
 * which becomes a hole if the file grows. That is rare, so many files share one flag, and it is
 * never cleared. */
static atomic_bool cached_past_end[PAST_END_FLAGS];

static uint64_t page_bytes(void)
{
    return (uint64_t)getpagesize();
}

static uint64_t page_floor(uint64_t offset)
{
    return offset & ~(page_bytes() - 1);
}

static uint64_t page_ceiling(uint64_t offset)
{
    return page_floor(offset + page_bytes() - 1);
}

int mappable_init(void)
{
    return hash_table_init(&table, TABLE_BUCKETS);
}

/* Returns NULL if the file is not mappable. */
static struct mappable_file *find_file(uint64_t inode)
{
    ASSERT(mutex_is_held(&table_lock));
    return HASH_ITEM(hash_table_find(&table, inode), struct mappable_file, link);
}

/* Returns NULL if memory ran out. */
static struct mappable_file *add_file(uint64_t inode)
{
    ASSERT(mutex_is_held(&table_lock));
    struct mappable_file *file = malloc(sizeof *file);
    if (!file)
        return NULL;
    *file = (struct mappable_file){.hull = {.start = UINT64_MAX, .end = 0}};
    hash_table_add(&table, &file->link, inode);
    file_count++;
    return file;
}

/* Returns false if the file is not mappable. */
static bool get_hull(uint64_t inode, struct hull *out)
{
    if (file_count == 0)
        return false;
    mutex_lock(&table_lock);
    const struct mappable_file *file = find_file(inode);
    if (file)
        *out = file->hull;
    mutex_unlock(&table_lock);
    return file != NULL;
}

static bool hull_covers(struct hull hull, uint64_t offset, uint64_t length)
{
    return hull.start <= offset && offset + length <= hull.end;
}

int mappable_open(uint64_t inode)
{
    mutex_lock(&table_lock);
    struct mappable_file *file = find_file(inode);
    if (!file)
        file = add_file(inode);
    if (file)
        file->handles++;
    mutex_unlock(&table_lock);
    return file ? 0 : -ENOMEM;
}

void mappable_release(uint64_t inode)
{
    mutex_lock(&table_lock);
    struct mappable_file *file = find_file(inode);
    ASSERT(file);
    file->handles--;
    if (file->handles == 0) {
        hash_table_remove(&table, &file->link);
        file_count--;
        free(file);
    }
    mutex_unlock(&table_lock);
}

static bool may_have_holes(struct pool *pool, uint64_t inode)
{
    struct tree_entry entry;
    int error = tree_getattr(pool, inode, &entry);
    return error || entry.sparse;
}

/* Later opens drop the cache too, as the kernel may not yet have done so for the first. */
bool mappable_must_drop_cache(struct pool *pool, uint64_t inode)
{
    return cached_past_end[inode % PAST_END_FLAGS] || may_have_holes(pool, inode);
}

void mappable_note_range(uint64_t inode, uint64_t offset, uint64_t length)
{
    mutex_lock(&table_lock);
    struct mappable_file *file = find_file(inode);
    if (file) {
        file->hull.start = min64(file->hull.start, page_floor(offset));
        file->hull.end = max64(file->hull.end, page_ceiling(offset + length));
    }
    mutex_unlock(&table_lock);
}

void mappable_note_read(struct pool *pool, uint64_t inode, uint64_t offset, size_t asked_bytes,
                        size_t found_bytes)
{
    bool past_end = page_ceiling(offset + found_bytes) < offset + asked_bytes;
    if (past_end)
        cached_past_end[inode % PAST_END_FLAGS] = true;

    struct hull hull;
    if (!get_hull(inode, &hull))
        return;
    if (hull_covers(hull, offset, asked_bytes))
        return;
    if (past_end || may_have_holes(pool, inode))
        mappable_note_range(inode, offset, asked_bytes);
}

void mappable_note_edge(struct pool *pool, uint64_t inode, uint64_t offset)
{
    uint64_t page = page_floor(offset);
    if (page == offset)
        return;
    struct hull hull;
    if (!get_hull(inode, &hull))
        return;
    int64_t data = tree_seek(pool, inode, page, SEEK_DATA);
    if (data < 0 || page_floor((uint64_t)data) != page)
        mappable_note_range(inode, page, page_bytes());
}

/* Both of these return the start of a page from `page` on, which may lie past the end of the file,
 * or a negative errno value. */
static int64_t next_data_page(struct pool *pool, uint64_t inode, struct hull hull, uint64_t page)
{
    int64_t data = tree_seek(pool, inode, page, SEEK_DATA);
    if (data < 0 && data != -ENXIO)
        return data;
    uint64_t found = data < 0 ? TREE_SIZE_MAX : page_floor((uint64_t)data);
    if (page < hull.end)
        found = min64(found, max64(page, hull.start));
    return (int64_t)found;
}

static int64_t next_hole_page(struct pool *pool, uint64_t inode, struct hull hull, uint64_t page,
                              uint64_t size)
{
    while (page < size) {
        if (hull_covers(hull, page, page_bytes())) {
            page = min64(hull.end, size);
            continue;
        }
        int64_t data = tree_seek(pool, inode, page, SEEK_DATA);
        if (data < 0 && data != -ENXIO)
            return data;
        if (data < 0 || page_floor((uint64_t)data) != page)
            break;
        int64_t hole = tree_seek(pool, inode, (uint64_t)data, SEEK_HOLE);
        if (hole < 0)
            return hole;
        page = page_ceiling((uint64_t)hole);
    }
    return (int64_t)page;
}

int64_t mappable_seek(struct pool *pool, uint64_t inode, uint64_t offset, int whence)
{
    struct hull hull;
    bool is_mappable = get_hull(inode, &hull);
    if (!is_mappable || (whence != SEEK_DATA && whence != SEEK_HOLE))
        return tree_seek(pool, inode, offset, whence);

    struct tree_entry entry;
    TRY(tree_getattr(pool, inode, &entry));
    uint64_t size = (uint64_t)entry.stat.st_size;
    if (offset >= size)
        return -ENXIO;

    int64_t page;
    if (whence == SEEK_DATA)
        page = next_data_page(pool, inode, hull, page_floor(offset));
    else
        page = next_hole_page(pool, inode, hull, page_floor(offset), size);
    if (page < 0)
        return page;
    if ((uint64_t)page >= size)
        return whence == SEEK_DATA ? -ENXIO : (int64_t)size;
    return (int64_t)max64(offset, (uint64_t)page);
}
