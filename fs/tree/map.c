/* map.c: lists the sectors that hold a file, or the pool's metadata. */
#include "fs/tree/map.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/pool/commit.h"
#include "fs/pool/operation.h"
#include "fs/pool/state.h"

enum {
    MAX_ATTEMPTS = 8
};

static void full_path(const struct member *member, const char *name, char out[MAP_PATH_BYTES])
{
    snprintf(out, MAP_PATH_BYTES, "%.4000s/%s", member->path ? member->path : "?", name);
}

static void describe_shards(struct pool *pool, const struct segment *segment, unsigned width,
                            struct map_shard *shards)
{
    const struct segment_record *record = &segment->record;
    uint32_t lacking = segment_lacking(segment, members_present(pool->members));
    for (unsigned i = 0; i < width; i++) {
        char name[DISK_NAME_BYTES];
        segment_shard_name(record, i, name);
        full_path(&pool->members->slots[record->slots[i]], name, shards[i].path);
        shards[i].disk_id = pool->members->root.members[record->slots[i]].id;
        shards[i].complete = !has_bit(lacking, i);
    }
}

/* Describes the first piece of the extent from `offset` on. Gives -EAGAIN if those bytes are still
 * in an open run, and so have no position on the disks yet. */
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
    uint64_t left_in_column = (uint64_t)(run_data_rows(&run, column) - row) * PAYLOAD_BYTES - skip;
    uint64_t length = min64(extent_end(extent) - offset, left_in_column);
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
    describe_shards(pool, segment, run.width, shards);
    segment_put(segment);
    return 0;
}

static int commit_if_writable(struct pool *pool)
{
    return pool_is_writable(pool) ? pool_commit(pool) : 0;
}

/* Describes the file's first piece from `offset` on, or clears `*found` if there is none. */
static int find_piece(struct pool *pool, uint64_t id, uint64_t offset, struct map_shard *shards,
                      struct map_piece *piece, bool *found)
{
    struct inode *inode;
    struct extent extent;
    *found = false;
    TRY(inode_get(pool->inodes, id, &inode));
    if (offset >= inode->record.size)
        return 0;
    int count = extents_in_file(pool->meta, id, offset, inode->record.size, &extent, 1);
    if (count <= 0)
        return count;
    *found = true;
    return describe_piece(pool, &extent, max64(offset, extent.start), shards, piece);
}

/* The same, but it takes the pool lock, and commits to give a position to bytes that have none. */
static int next_piece(struct pool *pool, uint64_t id, uint64_t offset, struct map_shard *shards,
                      struct map_piece *piece, bool *found)
{
    int result = -EAGAIN;
    pool_enter(pool);
    for (unsigned attempt = 0; attempt < MAX_ATTEMPTS && result == -EAGAIN; attempt++) {
        if (offset == 0 || attempt > 0) {
            result = commit_if_writable(pool);
            if (result)
                break;
        }
        result = find_piece(pool, id, offset, shards, piece, found);
    }
    return pool_leave(pool, result);
}

static int visit_pieces(struct pool *pool, uint64_t id, struct map_shard *shards,
                        map_piece_visitor *visit, void *context)
{
    uint64_t offset = 0;
    for (;;) {
        struct map_piece piece = {0};
        bool found = false;
        TRY(next_piece(pool, id, offset, shards, &piece, &found));
        if (!found)
            return 0;
        TRY(visit(context, &piece));
        offset = piece.offset + piece.length;
    }
}

int map_file(struct pool *pool, uint64_t id, map_piece_visitor *visit, void *context)
{
    struct map_shard *shards = malloc(MAX_WIDTH * sizeof *shards);
    if (!shards)
        return -ENOMEM;
    int result = visit_pieces(pool, id, shards, visit, context);
    free(shards);
    return result;
}

enum kind {
    KIND_LABEL,
    KIND_ROOT,
    KIND_PAGE,
    KIND_COUNT
};

static const struct {
    const char *name, *file;
} kinds[KIND_COUNT] = {
    [KIND_LABEL] = {.name = "label", .file = "label"},
    [KIND_ROOT] = {.name = "root", .file = "roots"},
    [KIND_PAGE] = {.name = "page", .file = "pages"},
};

static bool has_copy(struct pool *pool, unsigned slot, enum kind kind, unsigned copy)
{
    if (!pool->members->slots[slot].disk)
        return false;
    return kind == KIND_LABEL || copy < root_copies(&pool->members->root);
}

static int describe_copy(struct pool *pool, unsigned slot, enum kind kind, unsigned copy,
                         struct map_copy *out)
{
    const struct member *member = &pool->members->slots[slot];
    char name[DISK_NAME_BYTES];
    copy_name(kinds[kind].file, copy, name);
    full_path(member, name, out->path);
    out->kind = kinds[kind].name;
    out->disk_id = pool->members->root.members[slot].id;
    out->sector = kind == KIND_ROOT ? member->copies[copy].newest_place : 0;
    if (kind == KIND_PAGE)
        return pages_locate(pool->pages, 0, &out->sector);
    return 0;
}

/* Visits one copy if it exists. The commit lock keeps roots and pages from changing places while it
 * is described. */
static int visit_copy(struct pool *pool, unsigned slot, enum kind kind, unsigned copy,
                      map_copy_visitor *visit, void *context)
{
    struct map_copy description;
    pool_enter(pool);
    ticket_lock_acquire(&pool->locks.commit);
    bool exists = has_copy(pool, slot, kind, copy);
    int result = exists ? describe_copy(pool, slot, kind, copy, &description) : 0;
    ticket_lock_release(&pool->locks.commit);
    pool_leave(pool, 0);
    if (result || !exists)
        return result;
    return visit(context, &description);
}

int map_metadata(struct pool *pool, map_copy_visitor *visit, void *context)
{
    pool_enter(pool);
    int result = commit_if_writable(pool);
    pool_leave(pool, result);
    if (result)
        return -EIO;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        for (enum kind kind = KIND_LABEL; kind < KIND_COUNT; kind++)
            for (unsigned copy = 0; copy < MAX_COPIES; copy++)
                TRY(visit_copy(pool, slot, kind, copy, visit, context));
    return 0;
}
