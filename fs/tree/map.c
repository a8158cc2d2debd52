/* map.c: lists the sectors that hold a file, or the pool's metadata. */
#include "fs/tree/map.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/pool/pool_private.h"

static void full_path(const struct member *member, const char *name, char out[PATH_MAX + 64])
{
    snprintf(out, PATH_MAX + 64, "%.4000s/%s", member->path ? member->path : "?", name);
}

/* Describes the first piece of the extent from `offset` on. */
static int describe_piece(struct pool *pool, const struct extent *extent, uint64_t offset,
                          struct map_shard *shards, struct map_piece *piece)
{
    uint64_t position = extent->position + (offset - extent->start);
    struct segment *segment;
    struct run_layout run;
    unsigned column, row;
    int result = segment_get(pool->store, extent->segment, &segment);
    if (result)
        return result == -ENOENT ? -EIO : result;
    const struct segment_record *record = &segment->record;
    if (!run_find(record, position / PAYLOAD_BYTES, &run)) {
        segment_put(segment);
        return -EAGAIN;
    }
    run_locate(&run, (unsigned)(position / PAYLOAD_BYTES) - run.first_sector, &column, &row);
    unsigned skip = (unsigned)(position % PAYLOAD_BYTES);
    uint64_t length = min64(extent_end(extent) - offset,
                            (uint64_t)(run_data_rows(&run, column) - row) * PAYLOAD_BYTES - skip);
    *piece = (struct map_piece){
        .offset = offset,
        .length = length,
        .segment = record->id,
        .code = record->shape.code,
        .width = run.width,
        .parity = record->shape.parity,
        .shards = shards,
        .run_first_row = run.first_row,
        .run_rows = run.rows,
        .run_stripes = run.stripes,
        .column = column,
        .first_row = run.first_row + row,
        .rows = (unsigned)divide_up(skip + length, PAYLOAD_BYTES),
        .skip_bytes = skip,
    };
    uint32_t lacking = segment_lacking(segment, members_present(pool->members));
    for (unsigned i = 0; i < run.width; i++) {
        char name[DISK_NAME_BYTES];
        segment_shard_name(record, i, name);
        full_path(&pool->members->slots[record->slots[i]], name, shards[i].path);
        shards[i].disk_id = pool->members->root.members[record->slots[i]].id;
        shards[i].complete = !(lacking >> i & 1);
    }
    segment_put(segment);
    return 0;
}

/* Returns 1 at the end of the file. */
static int next_piece(struct pool *pool, uint64_t id, uint64_t offset, struct map_shard *shards,
                      struct map_piece *piece)
{
    int result = -EAGAIN;
    pool_enter(pool);
    /* Bytes that are still in an open run have no place yet. */
    for (unsigned attempt = 0; attempt < 8 && result == -EAGAIN; attempt++) {
        struct inode *inode;
        struct extent extent;
        if (((offset == 0 || attempt) && (result = pool->writable ? pool_commit(pool) : 0)) ||
            (result = inode_get(pool->inodes, id, &inode)))
            break;
        result = offset < inode->record.size
                     ? extents_in_file(pool->meta, id, offset, inode->record.size, &extent, 1)
                     : 0;
        result = result == 1
                     ? describe_piece(pool, &extent, max64(offset, extent.start), shards, piece)
                 : result == 0 ? 1
                               : result;
    }
    return pool_leave(pool, result);
}

int map_file(struct pool *pool, uint64_t id, map_piece_visitor *visit, void *context)
{
    struct map_shard *shards = malloc(MAX_WIDTH * sizeof *shards);
    struct map_piece piece = {0};
    int result = shards ? 0 : -ENOMEM, stop = 0;
    while (result == 0 && stop == 0)
        if ((result = next_piece(pool, id, piece.offset + piece.length, shards, &piece)) == 0)
            stop = visit(context, &piece);
    free(shards);
    return result < 0 ? result : stop;
}

enum kind {
    KIND_LABEL,
    KIND_ROOT,
    KIND_PAGE,
    KINDS
};

/* Returns 1 if there is no such copy. */
static int describe_copy(struct pool *pool, unsigned slot, enum kind kind, unsigned copy,
                         struct map_copy *out)
{
    static const char *const kinds[] = {"label", "root", "page"}, *const files[] = {
                                                                      "label", "roots", "pages"};
    const struct member *member = &pool->members->slots[slot];
    char name[DISK_NAME_BYTES];
    if (!member->disk || (kind != KIND_LABEL && copy >= root_copies(&pool->members->root)))
        return 1;
    copy_name(files[kind], copy, name);
    full_path(member, name, out->path);
    out->kind = kinds[kind];
    out->disk_id = pool->members->root.members[slot].id;
    out->sector = kind == KIND_ROOT ? member->copies[copy].newest_place : 0;
    return kind == KIND_PAGE ? pages_locate(pool->pages, 0, &out->sector) : 0;
}

int map_metadata(struct pool *pool, map_copy_visitor *visit, void *context)
{
    int result = 0;
    pool_enter(pool);
    if (pool_leave(pool, pool->writable ? pool_commit(pool) : 0))
        return -EIO;
    for (unsigned i = 0; i < MAX_DISKS * KINDS * MAX_COPIES && result == 0; i++) {
        struct map_copy copy;
        pool_enter(pool);
        ticket_lock_acquire(&pool->locks.commit);
        result = describe_copy(pool, i / MAX_COPIES / KINDS, i / MAX_COPIES % KINDS, i % MAX_COPIES,
                               &copy);
        ticket_lock_release(&pool->locks.commit);
        pool_leave(pool, 0);
        result = result == 0 ? visit(context, &copy) : result == 1 ? 0 : result;
    }
    return result;
}
