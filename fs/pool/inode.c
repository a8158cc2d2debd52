/* inode.c: the inode cache. */
#include "fs/pool/inode.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/bytes.h"

enum {
    BUCKETS = 16384,
    CACHED_INODES = 16384,
    DIRTY_INODES = 2048
};

struct inode_cache {
    struct meta *meta;
    size_t count, dirty_count, eviction_hand;
    struct inode *first_dirty, **dirty_tail;
    struct inode *buckets[BUCKETS];
};

int inode_cache_new(struct meta *meta, struct inode_cache **out)
{
    struct inode_cache *cache = *out = calloc(1, sizeof *cache);
    if (!cache)
        return -ENOMEM;
    cache->meta = meta;
    cache->dirty_tail = &cache->first_dirty;
    return 0;
}

static void evict_from(struct inode_cache *cache, size_t bucket, bool everything)
{
    for (struct inode **link = &cache->buckets[bucket], *inode; (inode = *link);) {
        bool in_use = inode->dirty || inode->opens || inode->awaits_forget || inode->reclaiming;
        if (in_use && !everything) {
            link = &inode->next_in_bucket;
            continue;
        }
        *link = inode->next_in_bucket;
        cache->count--;
        free(inode);
    }
}

void inode_cache_free(struct inode_cache *cache)
{
    for (size_t bucket = 0; cache && cache->count; bucket++)
        evict_from(cache, bucket, true);
    free(cache);
}

void inode_trim_cache(struct inode_cache *cache)
{
    for (unsigned tries = 0; tries < 256 && cache->count > CACHED_INODES; tries++)
        evict_from(cache, cache->eviction_hand++ % BUCKETS, false);
}

static struct inode *find(struct inode_cache *cache, uint64_t id)
{
    struct inode *inode = cache->buckets[id % BUCKETS];
    while (inode && inode->record.id != id)
        inode = inode->next_in_bucket;
    return inode;
}

struct inode *inode_find(struct inode_cache *cache, uint64_t id)
{
    struct inode *inode = find(cache, id);
    return inode && !inode->deleted ? inode : NULL;
}

static int admit(struct inode_cache *cache, const struct inode_record *record, struct inode **out)
{
    struct inode **bucket = &cache->buckets[record->id % BUCKETS];
    if (!(*out = malloc(sizeof **out)))
        return -ENOMEM;
    **out = (struct inode){*record, .next_in_bucket = *bucket};
    *bucket = *out;
    cache->count++;
    return 0;
}

int inode_get(struct inode_cache *cache, uint64_t id, struct inode **out)
{
    struct inode_record record;
    if (meta_failure(cache->meta))
        return -EIO;
    if ((*out = find(cache, id)))
        return (*out)->deleted ? -ENOENT : 0;
    int result = inodes_load(cache->meta, id, &record);
    return result ? result : admit(cache, &record, out);
}

int inode_get_directory(struct inode_cache *cache, uint64_t id, struct inode **out)
{
    int result = inode_get(cache, id, out);
    return result || S_ISDIR((*out)->record.mode) ? result : -ENOTDIR;
}

int inode_add(struct inode_cache *cache, const struct inode_record *record, struct inode **out)
{
    int result = admit(cache, record, out);
    if (result == 0)
        inode_changed(cache, *out);
    return result;
}

void inode_changed(struct inode_cache *cache, struct inode *inode)
{
    meta_touch(cache->meta);
    if (inode->dirty)
        return;
    inode->dirty = true;
    inode->next_dirty = NULL;
    *cache->dirty_tail = inode;
    cache->dirty_tail = &inode->next_dirty;
    cache->dirty_count++;
}

int inode_delete(struct inode_cache *cache, struct inode *inode)
{
    inode->deleted = true;
    return inodes_delete(cache->meta, &inode->record);
}

bool inode_wants_saving(const struct inode_cache *cache)
{
    return cache->dirty_count > DIRTY_INODES;
}

int inode_save_all(struct inode_cache *cache)
{
    for (struct inode *inode; (inode = cache->first_dirty); cache->dirty_count--) {
        int result = inode->deleted ? 0 : inodes_save(cache->meta, &inode->record);
        if (result == 0 && !inode->deleted && inode->record.links == 0)
            result = inodes_set_unfinished(cache->meta, inode->record.id, true);
        if (result)
            return meta_break(cache->meta, result);
        inode->dirty = false;
        if (!(cache->first_dirty = inode->next_dirty))
            cache->dirty_tail = &cache->first_dirty;
    }
    return 0;
}

void inode_describe(const struct inode *inode, struct tree_entry *out)
{
    const struct inode_record *record = &inode->record;
    *out = (struct tree_entry){.generation = record->generation};
    /* During a truncation, `stored` still counts bytes past the end. */
    out->sparse = record->stored != record->size || inode->reclaiming;
    out->stat.st_ino = record->id;
    out->stat.st_mode = record->mode;
    out->stat.st_nlink = record->links;
    out->stat.st_uid = record->uid;
    out->stat.st_gid = record->gid;
    out->stat.st_rdev = record->device;
    out->stat.st_size = S_ISDIR(record->mode) ? SECTOR_BYTES : (off_t)record->size;
    out->stat.st_blocks = (blkcnt_t)divide_up(record->stored, 512);
    /* Programs size their calls by this, and each call is a round trip. */
    out->stat.st_blksize = S_ISREG(record->mode) ? 128 * KIB : SECTOR_BYTES;
    out->stat.st_atim = record->atime;
    out->stat.st_mtim = record->mtime;
    out->stat.st_ctim = record->ctime;
}
