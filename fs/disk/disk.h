/* disk.h: one backing directory, reached only through queues.
 *
 * A request has three outcomes: an answer, an error, or -ETIMEDOUT, which means that it is late.
 * Late says nothing about the sectors or the disk, so no caller may count it as damage.
 *
 * Changes run one at a time in the order they were started, whether or not anyone still waits for
 * them. So a late write can never land on top of a newer one. Reads have queues of their own, so a
 * long flush does not hold them up. Every call is safe from any thread. */
#pragma once
#include "fs/base/buffer.h"
#include "fs/disk/host.h"
#include "fs/disk/names.h"

struct disk;
struct disk_request;

/* The last two are measured from the drive's last answer, so a slow drive that keeps answering
 * meets neither. */
struct disk_deadlines {
    int64_t late_ms;    /* after this, a reader turns to the other disks */
    int64_t timeout_ms; /* after this, a commit may go on without the disk */
    int64_t limit_ms;   /* after this, even a caller with no other way gives up */
};

/* The deadlines that go with the mount option disk_timeout. */
struct disk_deadlines disk_deadlines_for(unsigned timeout_ms);

/* How long a caller waits. A wait also ends if the thread is interrupted (see thread.h) while
 * the request is late. */
enum disk_wait {
    WAIT_UNTIL_LIMIT,
    WAIT_UNTIL_TIMEOUT,
    WAIT_UNTIL_LATE, /* a read does not wait at all while another on its disk is late */
};

/* What all the disks of a pool share. */
struct disk_context {
    const struct host *host;
    struct buffer_cache *buffers;
    struct disk_deadlines deadlines;
    unsigned open_file_limit; /* for reading, on each disk */
    /* May be NULL. It tells that disk_take_unreadable has something to give. It is called with the
     * disk's own lock held, and never after the last disk_release. */
    void (*found_unreadable)(void *owner);
    void *owner;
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
    DISK_CREATE = 1 << 0, /* the file, and any folders between it and the data folder */
    /* Use the file that has this name now, and read its medium. A DISK_MEASURE also sees whether
     * the filesystem is still alive. */
    DISK_FRESH = 1 << 1,
    DISK_BACKGROUND = 1 << 2, /* the caller has other work: never run it on the caller's thread */
    DISK_EXCLUSIVE = 1 << 3,  /* for DISK_LOCK */
    DISK_CACHED = 1 << 4,     /* read through the kernel's cache, which other reads pass by */
    DISK_UNATTENDED = 1 << 5, /* carry out the read even if it is abandoned */
    DISK_SCRUB = 1 << 6,      /* the caller sees to what is unreadable: queue no repair */
    /* The change rewrites shard sectors, which never take other bytes. So it can do no harm to a
     * disk that was left out for being late, and is allowed there. */
    DISK_REWRITE = 1 << 7,

    /* A drive may take minutes over each read that fails, so a read asks for as little as its
     * caller needs. By default a range that was slow to fail is given up whole. */
    DISK_PROBE = 1 << 8,  /* find the bad sectors in such a range, but skip over bursts */
    DISK_INSIST = 1 << 9, /* there is no other way: try every sector, even one that has failed */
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
    enum disk_wait wait; /* for disk_finish */
};

struct disk_reply {
    struct buffer *buffer; /* the caller releases it; NULL after an error */
    unsigned unreadable_sectors;
    unsigned untried_sectors; /* those of the unreadable ones that may in truth be good */
    bool waited;              /* it had to come from a medium that may be slow */
};

struct disk_errors {
    uint64_t read, write, checksum;
};

struct disk_health {
    struct disk_errors errors;
    uint64_t late_calls;
    /* Once set, every change fails with it until DISK_REVIVE. It is -ETIMEDOUT on a disk that was
     * left out for being late. */
    int write_error;
    bool unreadable; /* its latest reads all failed */
    /* Its filesystem died, so its descriptors are closed. A read opens the path anew each time. */
    bool released;
    int64_t silent_ms;        /* how long it has been busy with no sign of life */
    int64_t change_silent_ms; /* the same, of changes alone */
    struct space_info space;
    uint64_t space_order; /* higher for a later measurement, across disks too */
};

/* Sectors of one file. */
struct disk_range {
    char name[DISK_NAME_BYTES];
    uint64_t first, end;
};

/* Does no I/O. */
int disk_new(const struct disk_context *context, const char *path, struct disk **out);
/* Whoever has an unfinished request must hold the disk. The last release waits for the queues until
 * the timeout, and the disk stays locked until its last call has returned. Both accept NULL. */
struct disk *disk_hold(struct disk *disk);
void disk_release(struct disk *disk);

/* Valid after DISK_OPEN; before it, only `path` is, as it was given. */
const struct directory_info *disk_info(const struct disk *disk);

/* ---- Requests ---- */

/* Borrows `call` only until it returns. The result, which is NULL if memory ran out, must be
 * passed to disk_finish, disk_collect or disk_abandon. */
struct disk_request *disk_start(struct disk *disk, const struct disk_call *call);
/* Writes sectors that lie together, after copying them. */
struct disk_request *disk_start_write(struct disk *disk, const char *name, unsigned flags,
                                      uint64_t first_sector, const uint8_t *bytes, size_t sectors);

/* These three tell whether a request is done, and leave it to be finished. */
bool disk_poll(struct disk_request *request, int64_t most_ms);
bool disk_await(struct disk_request *request, enum disk_wait wait);
bool disk_await_any(struct disk_request *const *requests, size_t count, enum disk_wait wait);

/* Gives the result of a request that is done, and lends the reply for as long as the request lives.
 */
int disk_peek(const struct disk_request *request, struct disk_reply *reply);
/* Frees the request without waiting, and gives its result, or -ETIMEDOUT if it has none yet. A read
 * that has not begun is then dropped; a change is still made. `reply` may be NULL. */
int disk_collect(struct disk_request *request, struct disk_reply *reply);
void disk_abandon(struct disk_request *request);
/* Waits, and then collects. disk_finish waits as the call said. */
int disk_finish_by(struct disk_request *request, enum disk_wait wait, struct disk_reply *reply);
int disk_finish(struct disk_request *request, struct disk_reply *reply);
int disk_perform(struct disk *disk, const struct disk_call *call, struct disk_reply *reply);

/* Gives one sector of a file that is read with DISK_CACHED, if the kernel has it. Never waits. */
bool disk_read_cached(struct disk *disk, const char *name, uint64_t sector,
                      uint8_t bytes[SECTOR_BYTES]);
/* Makes the next flush cover a file that a killed process may have left in the cache alone. */
int disk_include_in_flush(struct disk *disk, const char *name, enum disk_wait wait);

/* ---- Health ---- */

struct disk_health disk_health(struct disk *disk);
/* Tells whether a read should try the other disks first: this one is late now, or released. */
bool disk_is_avoided(struct disk *disk);
/* Cancels its queued changes, and refuses new ones until DISK_REVIVE. That is queued behind the
 * change that is running, so the disk is not used again before the late call has returned. */
void disk_leave_out(struct disk *disk);
/* Gives, once, a range that a read could not get and that nobody has rewritten since. */
bool disk_take_unreadable(struct disk *disk, struct disk_range *out);
void disk_restore_errors(struct disk *disk, const struct disk_errors *errors);
void disk_count_bad_sectors(struct disk *disk, unsigned count);
