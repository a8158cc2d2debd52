/* describe.c: what stat(2) and statfs(2) show. */
#include "fs/tree/describe.h"

#include "fs/pool/operation.h"
#include "fs/pool/room.h"
#include "fs/tree/tree.h"

enum {
    STAT_BLOCK_BYTES = 512, /* the unit of st_blocks */
    /* Inodes take room only as they are made, so the number that is free is an estimate. */
    BYTES_FOR_AN_INODE = 512
};

void describe_inode(const struct inode *inode, struct tree_entry *out)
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
    out->stat.st_blocks = (blkcnt_t)divide_up(record->stored, STAT_BLOCK_BYTES);
    /* Programs size their calls by this, and each call is a round trip. */
    out->stat.st_blksize = S_ISREG(record->mode) ? 128 * KIB : SECTOR_BYTES;
    out->stat.st_atim = record->atime;
    out->stat.st_mtim = record->mtime;
    out->stat.st_ctim = record->ctime;
}

int tree_statfs(struct pool *pool, struct statvfs *out)
{
    pool_enter(pool);
    room_measure_if_stale(pool);
    uint64_t free_bytes = room_free_bytes(pool);
    *out = (struct statvfs){
        .f_bsize = SECTOR_BYTES,
        .f_frsize = SECTOR_BYTES,
        .f_blocks = (pool->counters[LIVE_BYTES] + free_bytes) / SECTOR_BYTES,
        .f_bfree = free_bytes / SECTOR_BYTES,
        .f_bavail = free_bytes / SECTOR_BYTES,
        .f_files = pool->counters[INODE_COUNT] + free_bytes / BYTES_FOR_AN_INODE,
        .f_ffree = free_bytes / BYTES_FOR_AN_INODE,
        .f_favail = free_bytes / BYTES_FOR_AN_INODE,
        .f_namemax = TREE_NAME_MAX,
    };
    return pool_leave(pool, 0);
}
