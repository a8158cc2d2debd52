/* map.h: tells where on the disks a file, or the pool's own metadata, lies. */
#pragma once
#include "fs/pool/pool.h"

enum {
    MAP_PATH_BYTES = PATH_MAX + 64 /* a member's directory, and the name of a file in it */
};

struct map_shard {
    uint64_t disk_id;
    char path[MAP_PATH_BYTES];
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

/* A visitor runs with no lock held, and what it is given lasts only for the call. It returns 0 to
 * go on. Anything else ends the listing, and becomes its result. */
typedef int map_piece_visitor(void *context, const struct map_piece *piece);
/* Visits the pieces of a file in order, and leaves out holes. Commits first if the pool is
 * writable. */
int map_file(struct pool *pool, uint64_t id, map_piece_visitor *visit, void *context);

/* One sector of one copy of the metadata. */
struct map_copy {
    const char *kind; /* "label", "root" (the newest) or "page" (the database's first) */
    uint64_t disk_id;
    char path[MAP_PATH_BYTES];
    uint64_t sector;
};

typedef int map_copy_visitor(void *context, const struct map_copy *copy);
/* Visits each copy on each member that is present. Commits first if the pool is writable. */
int map_metadata(struct pool *pool, map_copy_visitor *visit, void *context);
