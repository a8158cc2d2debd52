/* inode.h: a bounded cache of inodes, whose changes reach the database in batches. It is used with
 * the pool's lock held, and a pointer into it lasts until the next inode_trim_cache. */
#pragma once
#include "fs/meta/extents.h"
#include "fs/meta/inodes.h"
#include "fs/tree/tree.h"

enum {
    DOT_COOKIE = 1,
    DOT_DOT_COOKIE,
    FIRST_COOKIE
};

struct inode {
    struct inode_record record; /* call inode_changed after changing it */
    unsigned opens;
    bool awaits_forget; /* it has lost its last name, but may still be in use */
    bool reclaiming;

    /* Guesses at how the file is being used. */
    uint64_t written_end, written_in_order, read_end, read_ahead_end;
    uint64_t tail_segment, tail_position; /* just after the last bytes written */

    /* Private. */
    bool dirty, deleted;
    struct inode *next_in_bucket, *next_dirty;
};

struct inode_cache;

int inode_cache_new(struct meta *meta, struct inode_cache **out);
void inode_cache_free(struct inode_cache *cache);
void inode_trim_cache(struct inode_cache *cache);

int inode_get(struct inode_cache *cache, uint64_t id, struct inode **out);
/* Gives -ENOTDIR for anything else. */
int inode_get_directory(struct inode_cache *cache, uint64_t id, struct inode **out);
/* Looks only in memory, where every open or nameless inode is. */
struct inode *inode_find(struct inode_cache *cache, uint64_t id);
int inode_add(struct inode_cache *cache, const struct inode_record *record, struct inode **out);
void inode_changed(struct inode_cache *cache, struct inode *inode);
/* Its extents must be gone. */
int inode_delete(struct inode_cache *cache, struct inode *inode);

bool inode_wants_saving(const struct inode_cache *cache);
int inode_save_all(struct inode_cache *cache);

void inode_describe(const struct inode *inode, struct tree_entry *out);
