/* disk.h: one backing directory, which is used only through queues of requests.
 *
 * A request has three outcomes: an answer, an error, or -ETIMEDOUT, which means that it is late.
 * Being late says nothing about the sectors or the disk, so no caller may count it as damage.
 *
 * Changes run one at a time in the order they were started, whether or not anyone still waits for
 * them. So a late write can never land on top of a newer one. Reads have queues of their own, so a
 * long flush does not hold them up.
 *
 * Every function is safe from any thread, and needs no lock of the caller's. */
#pragma once
#include "fs/base/buffer.h"
#include "fs/disk/host.h"
#include "fs/disk/names.h"

struct disk;
struct disk_request;

/* The first is measured from the start of a system call. The other two are measured from the
 * drive's last answer, so a slow drive that keeps answering meets neither. */
struct disk_deadlines {
    int64_t late_ms;    /* after this, a reader turns to the other disks */
    int64_t timeout_ms; /* after this, a commit may go on without the disk */
    int64_t limit_ms;   /* after this, even a caller with no other way gives up */
};

/* Gives the deadlines that go with the mount option disk_timeout. */
struct disk_deadlines disk_deadlines_for(unsigned timeout_ms);

/* Which deadline a caller waits for. A wait also ends if the thread is interrupted (see thread.h)
 * while the request is late. */
enum disk_wait {
    WAIT_UNTIL_LIMIT,
    WAIT_UNTIL_TIMEOUT,
    WAIT_UNTIL_LATE, /* a read does not wait at all while another on its disk is late */
};

/* What all the disks of a pool share. Each disk keeps a copy, and holds `buffers`. */
struct disk_context {
    const struct host *host;
    struct buffer_cache *buffers;
    struct disk_deadlines deadlines;
    unsigned open_file_limit; /* how many files each disk may keep open for reading */
    /* May be NULL. It tells `owner` that disk_take_unreadable has something to give. It is called
     * with the disk's own lock held, and never after the last disk_release. */
    void (*found_unreadable)(void *owner);
    void *owner;
};

/* Those from DISK_WRITE to DISK_FLUSH are the "changes", and must stay together. */
enum disk_operation {
    DISK_OPEN,    /* opens the directory, and must be the first request on every disk */
    DISK_READ,    /* reads whole sectors; those that cannot be read come back as zeros */
    DISK_LIST,    /* gives a folder's names, each with its terminator, and then an empty one */
    DISK_MEASURE, /* updates `space` in the disk's health */
    DISK_LOCK,    /* locks the file `name`, or fails with -EWOULDBLOCK */
    DISK_UNLOCK,
    DISK_WRITE,    /* writes the spans; they are durable only after a DISK_FLUSH */
    DISK_ALLOCATE, /* grows the file to `length` */
    DISK_SHORTEN,  /* shrinks the file to `length` */
    DISK_MAKE_FOLDER,
    DISK_REMOVE, /* removes a file or an empty folder; one that is already gone is no error */
    DISK_FLUSH,  /* makes all earlier changes durable, names included */
    DISK_REVIVE, /* forgets failures and closes files, to try the disk afresh */
};

/* The flags of a call. */
enum {
    /* Create the file, and any folders between it and the data folder. */
    DISK_CREATE = 1 << 0,
    /* Open the file by its name again, and read from the drive rather than from any cache. With
     * DISK_MEASURE, also probe whether the filesystem is still alive. */
    DISK_FRESH = 1 << 1,
    /* The caller has other work, so never run the request on the caller's thread. */
    DISK_BACKGROUND = 1 << 2,
    /* Take an exclusive lock rather than a shared one. */
    DISK_EXCLUSIVE = 1 << 3,
    /* Read through the kernel's cache, which other reads bypass. */
    DISK_CACHED = 1 << 4,
    /* Carry out the read even if it is abandoned. */
    DISK_UNATTENDED = 1 << 5,
    /* The caller repairs what is unreadable, so do not offer it to disk_take_unreadable. */
    DISK_SCRUB = 1 << 6,
    /* The change rewrites sectors of a shard with the only bytes that they can ever hold. So it can
     * do no harm to a disk that was left out for being late, and is allowed there. */
    DISK_REWRITE = 1 << 7,

    /* A drive may take minutes over each read that fails, so a read asks for as little as its
     * caller needs. Without one of these two flags, a range that was slow to fail is given up
     * whole. */

    /* Find the bad sectors in such a range, but skip over what looks like a burst of them. */
    DISK_PROBE = 1 << 8,
    /* The caller has no other way, so try every sector, even one that has failed before. Nothing is
     * given up before it has failed twice, as the first time may have been a passing error. */
    DISK_INSIST = 1 << 9,
    /* With DISK_INSIST, still leave out a sector that has failed twice. */
    DISK_NO_THIRD_TRY = 1 << 10,
};

/* Where a part of a buffer goes in a file, in bytes. */
struct disk_span {
    size_t buffer_offset, length;
    uint64_t file_offset;
};

/* Describes a request. The fields that its operation does not use are left zero. */
struct disk_call {
    enum disk_operation operation;
    unsigned flags;
    const char *name;        /* of a file or folder, relative to the disk's directory */
    uint64_t offset, length; /* in bytes */
    /* The request holds the buffer for as long as it lives. DISK_WRITE takes the spans from it, and
     * they must not change until the request is done. DISK_READ fills it from `buffer_offset` on
     * and replies with it, or gets a buffer of its own if this is NULL. */
    struct buffer *buffer;
    const struct disk_span *spans;
    size_t span_count, buffer_offset;
    enum disk_wait wait; /* how long disk_finish and disk_perform wait */
};

/* What a read or a listing gives. It is all zeros after an error. */
struct disk_reply {
    struct buffer *buffer; /* the caller releases it */
    unsigned unreadable_sectors;
    unsigned untried_sectors; /* those of the unreadable ones that may in truth be good */
    bool waited;              /* it had to come from a drive, which may be slow */
};

struct disk_errors {
    uint64_t read, write, checksum;
};

/* A snapshot of what is known of a disk. health.c lists the states that it can show. */
struct disk_health {
    struct disk_errors errors;
    uint64_t late_calls;
    /* Once this is set, every change fails with it until DISK_REVIVE. It is -ETIMEDOUT on a disk
     * that was left out for being late. */
    int write_error;
    bool unreadable; /* its latest reads all failed */
    /* Its filesystem died, so its descriptors are closed, and a read opens the path anew each time.
     * This has nothing to do with disk_release. */
    bool released;
    int64_t silent_ms;        /* how long it has been busy with no sign of life */
    int64_t change_silent_ms; /* the same, for changes alone */
    struct space_info space;  /* the latest measurement */
    uint64_t space_order;     /* higher for a later measurement, across disks too */
};

/* The sectors of one file from `first` up to, but not including, `end`. */
struct disk_range {
    char name[DISK_NAME_BYTES];
    uint64_t first, end;
};

/* ---- A disk's life ---- */

/* Makes a disk that the caller holds, and does no I/O. Returns 0, -ENAMETOOLONG, -ENOMEM, or the
 * error of a thread that could not be started. */
int disk_new(const struct disk_context *context, const char *path, struct disk **out);
/* Whoever has an unfinished request must hold the disk. Returns its argument, which may be NULL. */
struct disk *disk_hold(struct disk *disk);
/* The last release waits for the queues to empty, but only until the timeout. The directory stays
 * locked until its last call has returned, which may be later. Accepts NULL. */
void disk_release(struct disk *disk);

/* It is valid after DISK_OPEN has succeeded. Before that only `path` is, as it was given. */
const struct directory_info *disk_info(const struct disk *disk);

/* ---- Requests ---- */

/* Borrows `call` only until it returns. The result must be passed to exactly one of disk_collect,
 * disk_abandon, disk_finish and disk_finish_by. It is NULL if memory ran out, which every function
 * below takes for a request that is done and has failed with -ENOMEM. */
struct disk_request *disk_start(struct disk *disk, const struct disk_call *call);
/* Starts a write of consecutive sectors, from a copy of `bytes`. */
struct disk_request *disk_start_write(struct disk *disk, const char *name, unsigned flags,
                                      uint64_t first_sector, const uint8_t *bytes, size_t sectors);

/* These three wait, and then tell whether the request, or any of them, is done. They free nothing.
 */
bool disk_poll(struct disk_request *request, int64_t most_ms);
bool disk_await(struct disk_request *request, enum disk_wait wait);
bool disk_await_any(struct disk_request *const *requests, size_t count, enum disk_wait wait);

/* Gives the result of a request that is known to be done. The reply's buffer is only lent, for as
 * long as the request lives. */
int disk_peek(const struct disk_request *request, struct disk_reply *reply);
/* Gives up the request without waiting, and returns its result, or -ETIMEDOUT if it has none yet. A
 * read that has not begun is then dropped, but a change is still made. `reply` may be NULL. */
int disk_collect(struct disk_request *request, struct disk_reply *reply);
/* Collects the request and ignores its result. */
void disk_abandon(struct disk_request *request);
/* These two wait, and then collect. disk_finish waits as long as the call said. */
int disk_finish_by(struct disk_request *request, enum disk_wait wait, struct disk_reply *reply);
int disk_finish(struct disk_request *request, struct disk_reply *reply);
/* Starts a request and finishes it. */
int disk_perform(struct disk *disk, const struct disk_call *call, struct disk_reply *reply);

/* Copies one sector of a file that is being read with DISK_CACHED, if the kernel has it in memory.
 * It never waits for the drive. */
bool disk_read_cached(struct disk *disk, const char *name, uint64_t sector,
                      uint8_t bytes[SECTOR_BYTES]);
/* Makes the next flush cover a file that a killed process may have written and never flushed. */
int disk_include_in_flush(struct disk *disk, const char *name, enum disk_wait wait);

/* ---- Health ---- */

struct disk_health disk_health(struct disk *disk);
/* Tells whether a read should try the other disks first, as this one is late or released. */
bool disk_is_avoided(struct disk *disk);
/* Cancels the disk's queued changes, and refuses others until DISK_REVIVE. That is queued behind
 * the change that is running, so the disk is not written again before the late call has returned.
 */
void disk_leave_out(struct disk *disk);
/* Gives a range that a read could not get and that nobody has rewritten since. Each is given once.
 * Returns false if there is none. */
bool disk_take_unreadable(struct disk *disk, struct disk_range *out);
/* Adds errors that were counted before this disk was made. */
void disk_restore_errors(struct disk *disk, const struct disk_errors *errors);
/* Counts sectors that were read without an error, but had the wrong checksum. */
void disk_count_bad_sectors(struct disk *disk, unsigned count);
