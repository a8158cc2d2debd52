/* drive.h: the files and folders of one simulated drive, with the page cache in front of it.
 *
 * Each sector, size and name has two values: the one that is "seen" through the cache, and the one
 * that is "stored" on the medium. A flush stores what is seen. A power cut keeps what is stored,
 * and any part of the rest. Files are sparse, and copies of a drive share their sectors. */
#pragma once
#include <sys/types.h>

#include "fs/base/format.h"
#include "tests/sim/rng.h"

/* The bytes of a sector, which are shared and never change. A NULL block reads as zeros. */
struct block;

struct sector {
    struct block *seen;
    struct block *stored;
    struct block *earlier; /* an unflushed write that `seen` replaced, and that may yet survive */
    bool dirty;            /* the next flush will store it */
    bool allocated;        /* it counts in the drive's `used_bytes` */
};

/* A name in a folder. */
struct entry {
    char name[64];
    struct node *node;
    bool seen, stored; /* whether the name exists in the cache, and on the medium */
};

enum node_kind {
    NODE_FILE,
    NODE_FOLDER
};

struct node {
    enum node_kind kind;
    unsigned references; /* from its name and from open handles */
    bool deleted;
    uint64_t size, stored_size;
    struct sector *sectors;
    size_t sector_count;
    struct entry *entries;
    size_t entry_count;
    unsigned lock_holders; /* as for flock */
    bool lock_is_exclusive;
};

struct drive {
    struct node *top; /* NULL if there is no drive */
    uint64_t size_bytes, used_bytes;
};

/* What becomes of unflushed changes in a crash. All but the first are power cuts. */
enum outage {
    OUTAGE_PROCESS,   /* Only the program dies. They stay in the cache, still unflushed. */
    OUTAGE_DROPS_ALL, /* None of them reaches the medium. */
    OUTAGE_BY_FILE,   /* Each file keeps all, none or some of them. */
    OUTAGE_BY_SECTOR, /* Each sector ends up old, new, as an earlier write left it, or torn. */
};

struct drive drive_new(uint64_t size_bytes);
/* Returns a new drive that holds what this one would after an outage at this instant. */
struct drive drive_after(const struct drive *drive, enum outage outage, struct rng *rng);
void drive_free(struct drive *drive);

/* Paths start at the drive's top folder, which is ".". Where the matching system call would fail,
 * these return NULL or a negative errno value. */
struct node *drive_find(const struct drive *drive, const char *path);
int drive_make(struct drive *drive, const char *path, enum node_kind kind);
int drive_remove(struct drive *drive, const char *path);
ssize_t drive_write(struct drive *drive, struct node *file, const void *bytes, size_t length,
                    uint64_t offset);
int drive_allocate(struct drive *drive, struct node *file, uint64_t length);
void drive_shorten(struct drive *drive, struct node *file, uint64_t length);

typedef void drive_visitor(void *context, const char *path, struct node *file);
void drive_visit_files(const struct drive *drive, drive_visitor *visit, void *context);

enum node_source {
    FROM_CACHE,
    FROM_MEDIUM /* as with O_DIRECT, which still shows writes that wait for a flush */
};

/* Reads up to the first unreadable sector, and returns -EIO if that is where it starts. */
ssize_t node_read(const struct node *file, void *bytes, size_t length, uint64_t offset,
                  enum node_source source);
void node_flush(struct node *node);
/* As on Linux after a failed fsync, the cache keeps the new bytes but never writes them. */
void node_drop_writes(struct node *file);
void node_release(struct node *node);

/* These damage a sector unknown to the pool. The last leaves the good bytes in the cache. */
void node_make_unreadable(struct node *file, size_t sector);
void node_corrupt(struct node *file, size_t sector, const void *bytes);
void node_corrupt_under_cache(struct node *file, size_t sector, const void *bytes);
