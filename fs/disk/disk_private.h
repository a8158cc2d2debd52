/* disk_private.h: the state of a disk, which the files of this folder share.
 *
 * The states of a request:
 *
 *              disk_start              a worker takes it             its last call returns
 *        NEW --------------> QUEUED ---------------------> RUNNING ------------------------> DONE
 *         |                  |  |                             ^                              ^ ^
 *         |                  |  +-----------------------------|-- refused or cancelled ------+ |
 *         |                  +--> freed, if it is abandoned   |                                |
 *         |                       and so no longer needed     |                                |
 *         +-- the disk is in memory, so the caller runs it ---+                                |
 *         +-- refused: it is a change, and the disk takes no more -----------------------------+
 *
 * The caller owns a request, and frees it by collecting it once it is DONE. To collect it earlier
 * is to abandon it. It then belongs to the queue, which frees it when it becomes DONE.
 *
 * Each disk has one lock, `disk->lock`. It may be taken while the pool lock or the commit lock is
 * held, and a thread holds the lock of only one disk at a time. No call that could wait for the
 * drive is made under it, so a hung drive never blocks a thread that only asks about it.
 *
 * Each group of fields below says what guards it, and which file changes it. The guards are:
 *
 *   "constant"     It is set before another thread can see it.
 *   "lock"         It is read and written only under `disk->lock`.
 *   "runner"       Only the thread that runs the request uses it, and needs no lock.
 *   "change lane"  Only the request that is running in LANE_CHANGES uses it. There is at most one,
 *                  so it needs no lock. directory_close uses it too, once no such request can run.
 */
#pragma once
#include <errno.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/disk/bad_sectors.h"
#include "fs/disk/disk.h"

#define HOST_CALL(disk, call, ...)                                                                 \
    ((disk)->context.host->call((disk)->context.host->context, __VA_ARGS__))

enum {
    NO_HANDLE = -1,
    STOP_LISTING = 1, /* what a host_name_visitor returns when it has seen enough */
    READ_FILES = 64,
    WRITE_FILES = 12,
    DIRTY_FOLDERS = 12,
    WORKERS = 4, /* one for changes, one for background reads, and the rest for other reads */
    WRITEBACK_PIECES = 32
};

/* ---- Requests and queues ---- */

enum request_state {
    REQUEST_NEW,
    REQUEST_QUEUED,
    REQUEST_RUNNING,
    REQUEST_DONE
};

struct disk_request {
    /* Constant; request.c. `call` points to `name` and `spans`, which are copies. */
    struct disk *disk;
    struct disk_call call;
    char name[DISK_NAME_BYTES];

    /* Lock; queue.c. */
    enum request_state state;
    bool abandoned;
    bool executed; /* its work has begun, so a worker without a thread must not begin it again */
    struct lane *lane;
    struct worker *worker; /* the one that took it; NULL if it runs on its caller's thread */
    struct disk_request *next;

    /* Runner. Once the request is DONE these do not change, and its owner may read them. */
    int result;
    struct disk_reply reply;
    int directory;     /* the handle that its names are relative to */
    bool by_path;      /* the disk is released, so `directory` is opened for this request alone */
    bool flush_failed; /* its error came from a flush, so written data may have been lost */
    int read_error;    /* the first that one of its reads met, or 0 */

    struct disk_span spans[];
};

enum lane_kind {
    LANE_CHANGES,    /* changes, and whatever else opens or closes the disk's own descriptors */
    LANE_BACKGROUND, /* background reads, one at a time, so in order and out of the others' way */
    LANE_READS,      /* other reads, listings and measurements */
    LANES
};

/* A queue of requests, oldest first. */
struct lane {
    /* Lock; queue.c. */
    struct disk_request *first, *last;
    unsigned running;
    pthread_cond_t has_work;

    /* Lock; lateness.c. */
    int64_t progress_ms; /* when one of its calls last began or ended, or it ceased to be idle */
};

/* Runs the requests of one lane, one at a time. */
struct worker {
    /* Constant; queue.c. */
    struct disk *disk;
    struct lane *lane;
    pthread_t thread;
    bool has_thread;

    /* Lock; queue.c. */
    struct disk_request *request; /* the one that it is running, or NULL */
    bool postponed;               /* see `postpone` in host.h */

    /* Lock; lateness.c. */
    int64_t call_started_ms;
    bool call_is_late; /* the current call has been counted as late */
};

/* ---- The parts of a disk ---- */

struct lateness_state {
    bool timeout_reported;
    int64_t next_notice_ms; /* no late call is reported before this time */

    /* What the kernel's statistics show of the drive. */
    uint64_t drive_writes; /* how many it had completed at `sampled_ms` */
    int64_t sampled_ms;
    int64_t answered_ms; /* it is known to have completed one since this time */
};

enum read_mode {
    READ_THROUGH_CACHE,
    READ_DIRECT
};

/* A file that is kept open for reading. A thread that has borrowed it may use `handle` unlocked. */
struct read_file {
    char name[DISK_NAME_BYTES]; /* empty once it may no longer be borrowed */
    int handle;                 /* NO_HANDLE in an unused entry */
    enum read_mode mode;
    unsigned borrowers;
    uint64_t last_use;
};

struct read_files {
    struct read_file entries[READ_FILES];
    uint64_t use_clock;
    /* It grows whenever a name may have come to mean another file. It is read without the lock. */
    _Atomic uint64_t generation;
};

struct write_file {
    char name[DISK_NAME_BYTES];
    int handle; /* NO_HANDLE in an unused entry */
    bool dirty; /* it has been changed since it was last flushed */
    uint64_t last_use;
};

/* The files that are kept open for writing, and all that the next flush must cover. */
struct write_files {
    struct write_file entries[WRITE_FILES];
    uint64_t use_clock;
    char dirty_folders[DIRTY_FOLDERS][DISK_NAME_BYTES];
    unsigned dirty_folder_count;
    uint64_t unmeasured_bytes; /* written since a change last measured the free space */
};

/* Bytes that have been written to a file, and may not have reached its drive. */
struct writeback_piece {
    int handle; /* NO_HANDLE once the file is closed */
    uint64_t offset;
    size_t length;
    bool started; /* the kernel has been told to send it */
};

/* A ring of pieces, oldest first. */
struct writeback {
    struct writeback_piece pieces[WRITEBACK_PIECES];
    unsigned first, count;
    size_t bytes;
};

struct disk {
    /* Constant; disk.c. */
    struct disk_context context;
    /* DISK_OPEN fills it in under the lock, before any other request. It is constant after that. */
    struct directory_info info;
    /* Atomic; disk.c. */
    atomic_uint holders;

    struct mutex lock;
    pthread_cond_t request_done;

    /* Lock; disk.c. The disk is freed when the last reference goes. */
    unsigned references; /* one for all the holders, and one for each worker that may still run */

    /* Lock; queue.c. */
    struct lane lanes[LANES];
    struct worker workers[WORKERS];
    unsigned descriptor_users; /* running requests that began before the disk was released */
    bool closing;

    /* Lock; health.c. disk_health works out `unreadable` and the silences when it is asked. */
    struct disk_health health;
    bool damage_reported;
    uint64_t failed_sectors_in_a_row;

    struct lateness_state lateness; /* lock; lateness.c */
    struct bad_sectors bad_sectors; /* lock; bad_sectors.c */
    struct read_files read_files;   /* lock; read_files.c */

    /* Change lane; directory.c. Every request that counts in `descriptor_users` reads `directory`,
     * which stays as it is from DISK_OPEN until the last of them has ended. */
    int directory, lock_file;
    struct directory_info opened; /* it becomes `info` if DISK_OPEN was not abandoned */

    struct write_files write_files; /* change lane; files.c */
    struct writeback writeback;     /* change lane; writeback.c */
};

/* ---- Helpers ---- */

static inline int64_t disk_now_ms(const struct disk *disk)
{
    return host_ms(disk->context.host);
}

static inline bool disk_is_locked(const struct disk *disk)
{
    return mutex_is_held(&disk->lock);
}

/* Tells whether an operation writes to the disk. */
static inline bool is_change(enum disk_operation operation)
{
    return operation >= DISK_WRITE && operation <= DISK_FLUSH;
}

/* Tells whether this process ran out of memory or descriptors, which is no fault of the disk. */
static inline bool is_our_shortage(long error)
{
    return error == -ENOMEM || error == -EMFILE || error == -ENFILE;
}

/* Accepts NO_HANDLE. An error is ignored, because whatever mattered in the file has already been
 * flushed or given up. */
static inline void close_handle(struct disk *disk, int *handle)
{
    ASSERT(!disk_is_locked(disk));
    if (*handle >= 0)
        (void)HOST_CALL(disk, close, *handle);
    *handle = NO_HANDLE;
}

/* These are the two forms of the host's `read`: one waits for the drive, and one never does. */
static inline ssize_t read_waiting(struct disk *disk, int handle, void *bytes, size_t length,
                                   uint64_t offset)
{
    const bool cached_only = false;
    return HOST_CALL(disk, read, handle, bytes, length, offset, cached_only);
}

static inline ssize_t read_if_cached(struct disk *disk, int handle, void *bytes, size_t length,
                                     uint64_t offset)
{
    const bool cached_only = true;
    return HOST_CALL(disk, read, handle, bytes, length, offset, cached_only);
}

/* ---- Functions that need the disk's lock to be held ---- */

/* disk.c */
void disk_add_reference(struct disk *disk);
/* Frees the disk if that was the last reference. */
void disk_unlock_and_drop_reference(struct disk *disk);

/* queue.c */
/* Starts a thread for each worker. After an error, queue_close stops those that did start. */
int queue_start_threads(struct disk *disk);
/* Waits for the lanes to empty, until the timeout, and stops the workers. It drops the lock. */
void queue_close(struct disk *disk);
/* Gives the error with which a change fails without being tried, or 0. */
int queue_refusal(const struct disk_request *request);
/* Gives the worker that is reading sectors which this queued request also wants, or NULL. */
const struct worker *queue_overlapping_reader(const struct disk_request *request);
/* Ends every request that is queued in LANE_CHANGES with -ETIMEDOUT. */
void queue_cancel_changes(struct disk *disk);

/* lateness.c */
struct lateness {
    int64_t oldest_read_ms;              /* the age of the oldest call outside LANE_CHANGES */
    int64_t silent_ms, change_silent_ms; /* as in struct disk_health */
};
/* Also counts and reports the calls that have become late. */
struct lateness lateness_check(struct disk *disk);
/* Starts the clock of a lane that was idle. */
void lateness_begin_lane(struct disk *disk, struct lane *lane);
void lateness_begin_call(struct worker *worker);
void lateness_end_call(struct worker *worker);
/* Drops the lock until some request is done, or for at most `ms`. It may return early. */
void lateness_wait(struct disk *disk, int64_t ms);

/* health.c */
void health_note_late_call(struct disk *disk);
void health_note_failed_change(struct disk_request *request, int error);
/* Marks the disk as released, because its filesystem is dead. */
void health_note_release(struct disk *disk);
/* Call it after the probe for death, as a dead filesystem has no damaged sectors to report. */
void health_report_failed_read(const struct disk_request *request);
void health_note_revival(struct disk *disk);

/* directory.c */
/* Makes what a successful DISK_OPEN found the disk's `info`. */
void directory_publish_info(struct disk *disk);

/* ---- Functions that need it not to be held. Those that return int give 0 or -errno. ---- */

/* request.c */
void request_free(struct disk_request *request);
size_t request_bytes_to_write(const struct disk_request *request);

/* queue.c */
void queue_init(struct disk *disk);
/* Refuses, runs or queues a NEW request. */
void queue_submit(struct disk_request *request);
/* Returns false if the request is DONE, and so is still the caller's. Otherwise the queue takes it
 * over, and the caller must not touch it again. */
bool queue_abandon_unless_done(struct disk_request *request);

/* lateness.c */
/* Restarts the request's clock. Call it between two calls to the host, because each return is an
 * answer from the drive. */
void lateness_note_progress(struct disk_request *request);

/* health.c */
void health_note_good_read(struct disk *disk);
/* `sectors` is how many were given up because of the error. */
void health_note_failed_read(struct disk_request *request, int error, uint64_t sectors);
/* Keeps the measurement, unless one with a higher `order` has been noted. */
void health_note_space(struct disk *disk, const struct space_info *space, uint64_t order);
/* Probes, if the request that has just run gives cause to, whether the filesystem is dead. */
bool health_probe_for_death(struct disk_request *request);

/* execute.c */
/* Does the work of a RUNNING request. */
int execute_request(struct disk_request *request);

/* directory.c */
void directory_init(struct disk *disk);
int directory_open(struct disk *disk);
int directory_measure(struct disk *disk);
int directory_list(struct disk_request *request);
int directory_lock(struct disk_request *request);
void directory_unlock(struct disk *disk);
/* Returns -ESTALE if the directory has been emptied and given to another pool. */
int directory_check_still_ours(struct disk *disk);
int directory_revive(struct disk *disk);
/* Closes every descriptor of the disk, which unlocks it. No request may be using them. */
void directory_close(struct disk *disk);

/* files.c, for the change lane */
void files_init(struct disk *disk);
int files_write(struct disk_request *request);
/* Carries out DISK_ALLOCATE or DISK_SHORTEN. */
int files_resize(struct disk_request *request);
int files_make_folder(struct disk_request *request);
int files_remove(struct disk_request *request);
int files_flush(struct disk_request *request);
/* Closes the files that are open for writing, without flushing them. */
void files_close_all(struct disk *disk);

/* writeback.c, for the change lane. An error is as grave as that of a flush. */
/* Notes bytes that were just written. It waits for the drive if too many are outstanding. */
int writeback_add(struct disk_request *request, int handle, uint64_t offset, size_t length);
/* Waits until the drive has taken every piece. */
int writeback_drain(struct disk_request *request);
/* Call it before closing `handle`. */
void writeback_forget(struct disk *disk, int handle);

/* read_files.c */
void read_files_init(struct disk *disk);
/* Returns NULL if the file is not open in that mode. Any other result must be given back. */
struct read_file *read_files_borrow(struct disk *disk, const char *name, enum read_mode mode);
void read_files_give_back(struct disk *disk, struct read_file *file);
uint64_t read_files_generation(const struct disk *disk);
/* Takes over `handle`, to keep or to close. `generation` is from before the file was opened. */
void read_files_keep(struct disk *disk, const char name[DISK_NAME_BYTES], enum read_mode mode,
                     int handle, uint64_t generation);
/* With these two, a file that is borrowed stays open until it is given back. */
void read_files_close(struct disk *disk, const char *name);
void read_files_close_all(struct disk *disk);

/* reads.c */
int reads_execute(struct disk_request *request);
/* Notes that those sectors have been written, read or removed, so are not known to be bad. */
void reads_forget_bad(struct disk *disk, const char *name, uint64_t first, uint64_t end);
