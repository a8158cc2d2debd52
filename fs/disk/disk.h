/* disk.h: one backing directory, reached only through its descriptor and with deadlines.
 *
 * Changes run one at a time in the order they were started; reads have a queue of their own, so a
 * long flush does not hold them up. Every call is safe from any thread. */
#pragma once
#include "fs/disk/buffer.h"
#include "fs/disk/host.h"

struct disk;
struct disk_request;

#define DATA_FOLDER "data"
enum {
    DISK_NAME_BYTES = 80
};

/* What all the disks of a pool share. */
struct disk_context {
    const struct host *host;
    struct buffer_cache *buffers;
    unsigned timeout_ms;
    unsigned open_file_limit; /* for reading, on each disk */
};

enum disk_operation {
    DISK_OPEN, /* the directory: the first call on every disk */
    DISK_READ, /* whole sectors; those that cannot be read come back as zeros */
    DISK_LIST, /* names, each with its terminator, and then an empty one */
    DISK_MEASURE,
    DISK_LOCK,
    DISK_UNLOCK,
    DISK_WRITE,
    DISK_ALLOCATE, /* to `length` */
    DISK_SHORTEN,  /* to `length` */
    DISK_MAKE_FOLDER,
    DISK_REMOVE, /* what is already gone is no error */
    DISK_FLUSH,  /* all that has been changed, names included */
    DISK_REVIVE, /* forget failures and open files, to try the disk afresh */
};

enum {
    DISK_CREATE = 1,     /* the file, and any folders between it and the data folder */
    DISK_FRESH = 2,      /* read the medium, or write to the file that has this name now */
    DISK_BACKGROUND = 4, /* the caller has other work: never run it on the caller's thread */
    DISK_EXCLUSIVE = 8,  /* for DISK_LOCK */
    DISK_IMPATIENT = 16, /* there is parity: give up on the rest if errors are slow to come */
};

/* Where a part of a buffer goes in a file. */
struct disk_span {
    size_t buffer_offset, length;
    uint64_t file_offset;
};

struct disk_call {
    enum disk_operation operation;
    unsigned flags;
    const char *name;
    uint64_t offset, length;
    /* For DISK_WRITE, with the spans; it must not change until done. DISK_READ fills it from
     * `buffer_offset` on and replies with it, or takes a new one if there is none. */
    struct buffer *buffer;
    const struct disk_span *spans;
    size_t span_count, buffer_offset;
};

struct disk_reply {
    struct buffer *buffer; /* the caller releases it; NULL after an error */
    unsigned unreadable_sectors;
    bool waited; /* it had to come from a medium that may be slow */
};

struct disk_errors {
    uint64_t read, write, checksum;
};

struct disk_health {
    struct disk_errors errors;
    int write_error;   /* once set, every change fails with it until DISK_REVIVE */
    bool has_hung;     /* since it was opened or revived */
    bool unreadable;   /* its latest reads all failed */
    int64_t waited_ms; /* how long its oldest running call has taken */
    struct space_info space;
    uint64_t space_order; /* higher for a later measurement, across disks too */
};

/* Does no I/O. */
int disk_new(const struct disk_context *context, const char *path, struct disk **out);
/* Whoever has an unfinished request must hold the disk. The last release waits for the queues,
 * unless they hang. Both accept NULL. */
struct disk *disk_hold(struct disk *disk);
void disk_release(struct disk *disk);

/* Valid after DISK_OPEN; before it, only `path` is, as it was given. */
const struct directory_info *disk_info(const struct disk *disk);

/* Borrows `call` only until it returns. The result, which is NULL if memory ran out, must be
 * passed to disk_finish or disk_abandon. */
struct disk_request *disk_start(struct disk *disk, const struct disk_call *call);
/* Gives up once the disk has finished nothing for `patience_ms`. */
bool disk_is_done(struct disk_request *request, int64_t patience_ms);
/* Waits, and frees the request. Gives -ETIMEDOUT if the disk hangs. `reply` may be NULL. */
int disk_finish(struct disk_request *request, struct disk_reply *reply);
void disk_abandon(struct disk_request *request);
int disk_run(struct disk *disk, const struct disk_call *call, struct disk_reply *reply);
/* Writes sectors that lie together, after copying them. */
struct disk_request *disk_start_write(struct disk *disk, const char *name, unsigned flags,
                                      uint64_t first_sector, const uint8_t *bytes, size_t sectors);
/* Makes the next flush cover a file that a killed process may have left in the cache alone. */
int disk_include_in_flush(struct disk *disk, const char *name);

struct disk_health disk_health(struct disk *disk);
/* True once it has hung: read it only when there is no other way. */
bool disk_is_shunned(struct disk *disk);
void disk_restore_errors(struct disk *disk, const struct disk_errors *errors);
void disk_count_bad_sectors(struct disk *disk, unsigned count);
