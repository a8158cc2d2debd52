/* inode.h: a bounded cache of inodes, whose changes reach the database in batches.
 *
 * It is used with the pool lock held. A pointer into it lasts until the next inode_trim_cache,
 * which another thread may call whenever this one waits. An inode that is changed, open, awaiting a
 * forget or being reclaimed is never evicted. */
#pragma once
#include "fs/base/hash_table.h"
#include "fs/meta/extents.h"
#include "fs/meta/inodes.h"

/* A cookie is a name's position in a listing of its directory. */
enum {
    DOT_COOKIE = 1,
    DOT_DOT_COOKIE,
    FIRST_COOKIE
};

struct inode {
    struct inode_record record; /* call inode_changed after changing it */
    unsigned opens;
    bool awaits_forget; /* it has lost its last name, but the kernel may still use it */
    bool reclaiming;    /* its extents are being dropped, in several steps */

    /* Hints at how the file is being used. They affect only speed and placement. */
    uint64_t written_end, written_in_order, read_end, read_ahead_end;
    uint64_t tail_segment, tail_position; /* just after the last bytes written */

    /* Private. */
    bool dirty, deleted;
    struct hash_link link;
    struct inode *next_dirty;
};

struct inode_cache;

int inode_cache_new(struct meta *meta, struct inode_cache **out);
/* Drops any change that was not saved. `cache` may be NULL. */
void inode_cache_free(struct inode_cache *cache);
/* Evicts some inodes if there are too many. */
void inode_trim_cache(struct inode_cache *cache);

/* Gives -ENOENT if there is no such inode. */
int inode_get(struct inode_cache *cache, uint64_t id, struct inode **out);
/* The same, but it gives -ENOTDIR for anything other than a directory. */
int inode_get_directory(struct inode_cache *cache, uint64_t id, struct inode **out);
/* Looks only in memory, where every open or nameless inode is. Returns NULL if it is not there. */
struct inode *inode_find(struct inode_cache *cache, uint64_t id);
int inode_add(struct inode_cache *cache, const struct inode_record *record, struct inode **out);
void inode_changed(struct inode_cache *cache, struct inode *inode);
/* Its extents must be gone. */
int inode_delete(struct inode_cache *cache, struct inode *inode);

/* Tells whether the changed inodes have outgrown their share of memory. */
bool inode_wants_saving(const struct inode_cache *cache);
/* Writes every changed inode to the database. A failure breaks the metadata. */
int inode_save_all(struct inode_cache *cache);
