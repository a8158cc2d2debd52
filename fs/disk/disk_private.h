/* disk_private.h: the state of a disk, which the files of this folder share. */
#pragma once
#include <errno.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/disk/bad_sectors.h"
#include "fs/disk/disk.h"

#define HOST_CALL(disk, call, ...)                                                                 \
    ((disk)->context.host->call((disk)->context.host->context, __VA_ARGS__))

enum {
    READ_FILES = 64,
    WRITE_FILES = 12,
    DIRTY_FOLDERS = 12,
    WORKERS = 4,
    WRITEBACK_PIECES = 32
};

/* Background reads go one at a time, which keeps them in order and out of the others' way. */
enum lane_kind {
    LANE_CHANGES,
    LANE_BACKGROUND,
    LANE_READS,
    LANES
};

struct disk_request {
    struct disk *disk;
    struct disk_call call;
    char name[DISK_NAME_BYTES];
    struct disk_reply reply;
    int result;
    bool done, abandoned;
    struct lane *lane;
    struct worker *worker; /* while one runs it */
    struct disk_request *next;

    /* Only the thread that runs it uses these. */
    int directory;
    bool by_path; /* the disk is released, so `directory` was opened for this request alone */
    bool executed, flush_failed;

    struct disk_span spans[];
};

struct open_file {
    char name[DISK_NAME_BYTES]; /* empty once nobody new may use it */
    int handle;                 /* -1 in a free slot */
    unsigned users;
    bool dirty, direct;
    uint64_t last_use;
};

struct lane {
    struct disk_request *first, *last;
    pthread_cond_t work;
    unsigned running;
    int64_t progress_ms; /* when any of its workers last began a call */
};

struct worker {
    struct disk *disk;
    struct lane *lane;
    pthread_t thread;
    bool started;
    struct disk_request *request; /* that it is running, or NULL */
    int64_t call_started_ms;
    bool call_is_late, postponed;
};

/* Bytes that have been written to a file, and may not have reached its drive. */
struct writeback_piece {
    int handle; /* -1 once the file is closed */
    uint64_t offset;
    size_t length;
    bool started;
};

/* A ring, oldest first. */
struct writeback {
    struct writeback_piece pieces[WRITEBACK_PIECES];
    unsigned first, count;
    size_t bytes;
};

struct disk {
    struct disk_context context;
    struct directory_info info;

    struct mutex lock; /* no I/O is done under it */
    pthread_cond_t done;
    atomic_uint holders;
    unsigned references;       /* one for all the holders, and one for each worker that may run */
    unsigned descriptor_users; /* running requests that began before the disk was released */
    bool closing;
    struct lane lanes[LANES];
    struct worker workers[WORKERS]; /* one for each lane, and the rest for reads */

    struct disk_health health;
    bool damage_reported, timeout_reported;
    int64_t next_late_report_ms;
    struct {
        uint64_t writes;
        int64_t sampled_ms, answered_ms;
    } drive; /* what the kernel's statistics show of it */
    uint64_t failed_sectors_in_a_row;
    struct bad_sectors bad_sectors;

    uint64_t use_clock;
    _Atomic uint64_t names_changed;
    struct open_file read_files[READ_FILES];

    /* Only the one running change touches these. */
    int directory, lock_file;
    struct directory_info opened;
    struct open_file write_files[WRITE_FILES];
    char dirty_folders[DIRTY_FOLDERS][DISK_NAME_BYTES];
    unsigned dirty_folder_count;
    uint64_t write_clock, unmeasured_bytes;
    struct writeback writeback;
};

static inline int64_t disk_now_ms(const struct disk *disk)
{
    return host_ms(disk->context.host);
}

static inline bool is_change(enum disk_operation operation)
{
    return operation >= DISK_WRITE && operation <= DISK_FLUSH;
}

/* Such an error says nothing against the disk. */
static inline bool is_our_shortage(long error)
{
    return error == -ENOMEM || error == -EMFILE || error == -ENFILE;
}

/* Whatever mattered in the file has been flushed, or given up, so the result tells nothing. */
static inline void close_handle(struct disk *disk, int *handle)
{
    if (*handle >= 0)
        (void)HOST_CALL(disk, close, *handle);
    *handle = -1;
}

/* ---- With the disk's lock held ---- */

/* disk.c */
/* The error with which a change fails without being tried, or 0. */
int queue_refusal(const struct disk_request *request);
/* The worker whose read of the same sectors this queued one must follow, or NULL. */
const struct worker *queue_rival(const struct disk_request *request);
void queue_cancel_changes(struct disk *disk);

/* lateness.c */
void lateness_begin_call(struct worker *worker);
void lateness_end_call(struct worker *worker);
struct lateness {
    int64_t oldest_read_ms;              /* how long it has been running */
    int64_t silent_ms, change_silent_ms; /* as in struct disk_health */
};
/* It also counts and reports the calls that have become late. */
struct lateness lateness_check(struct disk *disk);
/* Drops the lock until a request is done, or for that long. */
void lateness_wait(struct disk *disk, int64_t ms);

/* health.c */
void health_note_failed_change(struct disk_request *request, int error);
void health_note_release(struct disk *disk);
void health_note_revival(struct disk *disk);

/* ---- Without it ---- */

/* lateness.c: call it between two calls to the host, as each return is an answer of the drive. */
void disk_note_progress(struct disk_request *request);

/* health.c */
void health_note_good_read(struct disk *disk);
/* `sectors` are given up because of it. */
void health_note_failed_read(struct disk *disk, int error, uint64_t sectors);
/* Tells, after a request has run, whether the disk's filesystem is dead. */
bool health_finds_dead(struct disk_request *request);

/* files.c */
int files_execute(struct disk_request *request);
void files_close_all(struct disk *disk);
size_t disk_bytes_to_write(const struct disk_call *call);

/* reads.c */
int reads_execute(struct disk_request *request);
/* Closes what is kept open for reading that name, or with NULL any name. */
void reads_close(struct disk *disk, const char *name);
/* Those sectors have been written or removed, so they are no longer known to be bad. */
void reads_forget_bad(struct disk *disk, const char *name, uint64_t first, uint64_t end);

/* writeback.c. An error is as grave as that of a flush. */
int writeback_add(struct disk_request *request, int handle, uint64_t offset, size_t length);
int writeback_drain(struct disk_request *request);
void writeback_forget(struct disk *disk, int handle);
