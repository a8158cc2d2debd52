/* drive.h: the files and folders of one simulated disk, behind a cache that a power cut empties.
 *
 * Storage is sparse, and copies of a drive share their sectors. */
#pragma once
#include <sys/types.h>

#include "fs/base/format.h"
#include "tests/sim/rng.h"

struct block; /* a sector's bytes, which never change; NULL is zeros */

struct sector {
    struct block *seen;    /* by a read through the cache */
    struct block *stored;  /* on the medium */
    struct block *earlier; /* an unflushed write that `seen` covered up */
    bool dirty;
    bool allocated;
};

struct entry {
    char name[64];
    struct node *node;
    bool seen, stored; /* they differ until the folder is flushed */
};

/* A file or a folder. */
struct node {
    unsigned references;
    bool is_folder, deleted;
    uint64_t size, stored_size;
    struct sector *sectors;
    size_t sector_count;
    struct entry *entries;
    size_t entry_count;
    int lock_holders; /* -1: one, exclusively */
};

struct drive {
    struct node *top;
    uint64_t size_bytes, used_bytes;
};

enum outage {
    OUTAGE_PROCESS,   /* only the program dies: the cache lives on, still unflushed */
    OUTAGE_DROPS_ALL, /* nothing unflushed reaches the medium */
    OUTAGE_BY_FILE,   /* each file keeps all of it, none, or some */
    OUTAGE_BY_SECTOR, /* each sector is old, new, in between or torn */
};

struct drive drive_new(uint64_t size_bytes);
/* What the drive would hold after an outage at this instant. */
struct drive drive_after(const struct drive *drive, enum outage outage, struct rng *rng);
void drive_free(struct drive *drive);

/* These return NULL or a negative errno value where the system call would fail. */
struct node *drive_find(const struct drive *drive, const char *path);
int drive_make(struct drive *drive, const char *path, bool is_folder);
int drive_remove(struct drive *drive, const char *path);
ssize_t drive_write(struct drive *drive, struct node *file, const void *bytes, size_t length,
                    uint64_t offset);
int drive_allocate(struct drive *drive, struct node *file, uint64_t length);
void drive_shorten(struct drive *drive, struct node *file, uint64_t length);

typedef void drive_visitor(void *context, const char *path, struct node *file);
void drive_visit_files(const struct drive *drive, drive_visitor *visit, void *context);

void node_release(struct node *node);
ssize_t node_read(const struct node *file, void *bytes, size_t length, uint64_t offset,
                  bool from_medium);
void node_flush(struct node *node);
/* As Linux does after a failed fsync: the cache keeps the new bytes, and never writes them. */
void node_drop_writes(struct node *file);

/* Changes a sector of the medium behind the pool's back. NULL `bytes` make it unreadable. */
void node_spoil(struct node *file, size_t sector, const void *bytes, bool in_cache_too);
