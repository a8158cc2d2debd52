/* inode.c: keeps inodes in a hash table, and the changed ones also in a queue. */
#include "fs/pool/inode.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "fs/base/assertion.h"
#include "fs/base/error.h"

enum {
    BUCKETS = 16384,
    MAX_CACHED_INODES = 16384,
    MAX_DIRTY_INODES = 2048,
    BUCKETS_PER_TRIM = 256
};

struct inode_cache {
    struct meta *meta;
    struct hash_table table;
    size_t dirty_count;
    struct inode *first_dirty, **dirty_tail;
};

static struct inode *inode_of(struct hash_link *link)
{
    return HASH_ITEM(link, struct inode, link);
}

int inode_cache_new(struct meta *meta, struct inode_cache **out)
{
    struct inode_cache *cache = calloc(1, sizeof *cache);
    if (!cache)
        return -ENOMEM;
    int result = hash_table_init(&cache->table, BUCKETS);
    if (result) {
        free(cache);
        return result;
    }
    cache->meta = meta;
    cache->dirty_tail = &cache->first_dirty;
    *out = cache;
    return 0;
}

void inode_cache_free(struct inode_cache *cache)
{
    if (!cache)
        return;
    struct hash_link *link = hash_table_take_all(&cache->table);
    while (link) {
        struct inode *inode = inode_of(link);
        link = link->next;
        free(inode);
    }
    hash_table_destroy(&cache->table);
    free(cache);
}

static bool evict_if_unused(struct hash_link *link)
{
    struct inode *inode = inode_of(link);
    if (inode->dirty || inode->opens > 0 || inode->awaits_forget || inode->reclaiming)
        return false;
    free(inode);
    return true;
}

void inode_trim_cache(struct inode_cache *cache)
{
    hash_table_evict(&cache->table, MAX_CACHED_INODES, BUCKETS_PER_TRIM, evict_if_unused);
}

struct inode *inode_find(struct inode_cache *cache, uint64_t id)
{
    struct inode *inode = inode_of(hash_table_find(&cache->table, id));
    return inode && !inode->deleted ? inode : NULL;
}

static int add_to_table(struct inode_cache *cache, const struct inode_record *record,
                        struct inode **out)
{
    struct inode *inode = malloc(sizeof *inode);
    if (!inode)
        return -ENOMEM;
    *inode = (struct inode){.record = *record};
    hash_table_add(&cache->table, &inode->link, record->id);
    *out = inode;
    return 0;
}

int inode_get(struct inode_cache *cache, uint64_t id, struct inode **out)
{
    if (meta_failure(cache->meta))
        return -EIO;
    *out = inode_of(hash_table_find(&cache->table, id));
    if (*out)
        return (*out)->deleted ? -ENOENT : 0;

    struct inode_record record;
    TRY(inodes_load(cache->meta, id, &record));
    return add_to_table(cache, &record, out);
}

int inode_get_directory(struct inode_cache *cache, uint64_t id, struct inode **out)
{
    TRY(inode_get(cache, id, out));
    return S_ISDIR((*out)->record.mode) ? 0 : -ENOTDIR;
}

int inode_add(struct inode_cache *cache, const struct inode_record *record, struct inode **out)
{
    TRY(add_to_table(cache, record, out));
    inode_changed(cache, *out);
    return 0;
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

/* It stays in the table until it is evicted, as it may still be in the queue. */
int inode_delete(struct inode_cache *cache, struct inode *inode)
{
    inode->deleted = true;
    return inodes_delete(cache->meta, &inode->record);
}

bool inode_wants_saving(const struct inode_cache *cache)
{
    return cache->dirty_count > MAX_DIRTY_INODES;
}

static int save(struct meta *meta, const struct inode *inode)
{
    if (inode->deleted)
        return 0;
    TRY(inodes_save(meta, &inode->record));
    /* After a crash nobody will release a nameless inode, so the next opening must delete it. */
    if (inode->record.links == 0)
        TRY(inodes_set_unfinished(meta, inode->record.id, true));
    return 0;
}

int inode_save_all(struct inode_cache *cache)
{
    while (cache->first_dirty) {
        struct inode *inode = cache->first_dirty;
        int result = save(cache->meta, inode);
        if (result)
            return meta_break(cache->meta, result);
        inode->dirty = false;
        cache->first_dirty = inode->next_dirty;
        cache->dirty_count--;
    }
    ASSERT(cache->dirty_count == 0);
    cache->dirty_tail = &cache->first_dirty;
    return 0;
}
