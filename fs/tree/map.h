/* map.h: tells where on the disks a file, or the pool's own metadata, lies. */
#pragma once
#include "fs/pool/pool.h"

struct map_shard {
    uint64_t disk_id;
    char path[PATH_MAX + 64];
    bool complete; /* present, and not known to lack anything */
};

/* Adjacent data sectors in one shard file. A sector's number in that file is its row, and the same
 * row of every other shard belongs to the same stripe. Row x of the run is in stripe
 * (x - run_first_row) % run_stripes. */
struct map_piece {
    uint64_t offset, length; /* in the file */
    uint64_t segment;
    enum code_kind code;
    unsigned width, parity;         /* the last `parity` columns hold parity */
    const struct map_shard *shards; /* by column */
    unsigned run_first_row, run_rows, run_stripes;
    unsigned column, first_row, rows;
    unsigned skip_bytes; /* of the first sector's payload, before the piece starts */
};

/* A visitor returns 0 to go on, and runs with no lock held. */
typedef int map_piece_visitor(void *context, const struct map_piece *piece);
/* Commits first if the pool is writable. Holes are left out. */
int map_file(struct pool *pool, uint64_t id, map_piece_visitor *visit, void *context);

struct map_copy {
    const char *kind; /* "label", "root" (the newest) or "page" (the database's first) */
    uint64_t disk_id;
    char path[PATH_MAX + 64];
    uint64_t sector;
};

typedef int map_copy_visitor(void *context, const struct map_copy *copy);
int map_metadata(struct pool *pool, map_copy_visitor *visit, void *context);
