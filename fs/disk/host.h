/* host.h: everything sdfs asks of the machine. Tests replace it to inject faults.
 *
 * File calls mirror the system calls they are named after, return negative errno values, and may
 * be short. A call that returns -ETIMEDOUT is treated as late, and not as an error of the disk. */
#pragma once
#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>

/* What a host is told of, for its log and its hooks. */
enum event {
    EVENT_NOTICE,
    EVENT_WARNING,
    EVENT_DISK_MISSING,
    EVENT_DISK_FAILING,
    EVENT_DISK_RETURNED,
    EVENT_DAMAGE_FOUND,
    EVENT_DAMAGE_REPAIRED,
    EVENT_NEARLY_FULL,
    EVENT_READ_ONLY,
};

/* Troubles for which the host may have advice. The layers below the tools say what is wrong,
 * and only the tools know the command or option that puts it right. */
enum trouble {
    TROUBLE_NO_POOL,
    TROUBLE_POOL_UNFINISHED,
    TROUBLE_POOL_SPLIT,
    TROUBLE_NO_MAJORITY,
    TROUBLE_OPENED_READ_ONLY,
    TROUBLE_NEARLY_FULL,
    TROUBLE_CROWDED_OUT,
    TROUBLE_DATA_LOST,
    TROUBLE_DISK_MISSING,
    TROUBLE_DISK_STALE,
    TROUBLE_DISK_LATE,
    TROUBLE_DISK_DEAD,

    /* These are reasons for which a command is refused, or does not finish. */
    TROUBLE_BUSY,
    TROUBLE_SEE_STATUS,
    TROUBLE_PUT_RIGHT_FIRST,
    TROUBLE_REPAIR_FIRST,
    TROUBLE_JOB_NEEDS_LATE_DISK,
    TROUBLE_NO_SUCH_DISK,
    TROUBLE_TOO_FEW_DISKS,
    TROUBLE_SUCCESSOR_TOO_SMALL,
    TROUBLE_DRIVE_NOT_MOUNTED,
    TROUBLE_REPLACEMENT_UNFINISHED,
    TROUBLE_NEWCOMER_FAILED,
    TROUBLE_HEIR_FAILED,
    TROUBLE_DISK_STILL_NEEDED,
    TROUBLE_LOSS_HOLDS_DISK,
    TROUBLE_FORMER_DISK_NEEDED,
    TROUBLE_LABELS_LOST,
};

/* What opening a backing directory finds out about it. */
struct directory_info {
    char path[PATH_MAX];        /* absolute, with no symlink */
    char mount_point[PATH_MAX]; /* of the filesystem that holds it */
    uint64_t device, inode;
    uint64_t block_device; /* under its filesystem, or 0 if that is not known */
    bool in_memory;        /* its calls cannot block, so they need no queue */
    bool has_page_cache;   /* a read with `cached_only` can succeed */
    /* A static phrase that says why one bad sector of its drive can spoil many of ours, or NULL. */
    const char *hazard;
};

struct space_info {
    uint64_t size_bytes, free_bytes;
};

enum cache_hint {
    HINT_READ_AHEAD,
    HINT_DROP_CACHE
};

/* Returns 0 to go on; anything else ends the listing and becomes its result. */
typedef int host_name_visitor(void *context, const char *name);

struct host {
    void *context; /* the first argument of every function below */

    /* False runs every queue on the calling thread and starts no thread. */
    bool threads;
    /* Without threads nothing can block, so this stands in for a drive that is busy. It may be
     * NULL. It is asked before and after each request. If it returns true the request goes no
     * further until the host calls `resume`, which it may do from `sleep_ms` or from outside the
     * pool. */
    bool (*postpone)(void *context, const char *path, void (*resume)(void *), void *argument);

    int64_t (*monotonic_ms)(void *context);
    struct timespec (*wall_clock)(void *context);
    void (*sleep_ms)(void *context, int64_t ms);
    int (*random)(void *context, void *bytes, size_t length);
    /* Called from any thread, with locks held: it must not block or call back. `disk_path` may be
     * NULL. Both strings may hold any bytes. */
    void (*report)(void *context, enum event event, const char *disk_path, const char *message);
    /* Returns static text that continues the sentence about a trouble. It may be NULL. */
    const char *(*advice_for)(enum trouble trouble);

    /* These two return a handle. Names are relative to a directory's handle and may hold slashes;
     * "." is the directory itself. `flags` are O_RDONLY or O_RDWR, with O_CREAT and O_DIRECT. The
     * last means that reads come from the drive rather than from a cache. Nothing is read ahead
     * unless `advise` asks for it. */
    int (*open_directory)(void *context, const char *path, struct directory_info *info);
    int (*open)(void *context, int directory, const char *name, int flags);
    int (*close)(void *context, int handle);

    /* With `cached_only`, it stops short or returns -EAGAIN rather than ask the drive. */
    ssize_t (*read)(void *context, int file, void *bytes, size_t length, uint64_t offset,
                    bool cached_only);
    ssize_t (*write)(void *context, int file, const void *bytes, size_t length, uint64_t offset);
    /* It is only a hint, so it cannot fail. */
    void (*advise)(void *context, int file, uint64_t offset, size_t length, enum cache_hint hint);
    /* Starts sending written bytes to the drive, or with `wait` waits until they arrive. It makes
     * nothing durable, and an error that it reports is not reported again by `flush`. */
    int (*write_back)(void *context, int file, uint64_t offset, size_t length, bool wait);
    /* Sets room aside, and grows the file with zeros, so that `length` bytes can be written. */
    int (*allocate)(void *context, int file, uint64_t length);
    /* Truncates the file if it is longer than `length`. */
    int (*shorten)(void *context, int file, uint64_t length);
    /* Fails with -ESTALE if the file has been deleted since it was opened. */
    int (*flush)(void *context, int file);
    /* Returns -EWOULDBLOCK if another open file holds the lock. Closing the file unlocks it. */
    int (*lock)(void *context, int file, bool exclusive);
    /* Returns -ESTALE if `name` has come to mean another file than the open one. A name that is
     * missing is no error. */
    int (*check_not_replaced)(void *context, int directory, const char *name, int file);

    int (*flush_folder)(void *context, int directory, const char *name);
    int (*make_folder)(void *context, int directory, const char *name);
    /* Removes a file or an empty folder. */
    int (*remove)(void *context, int directory, const char *name);
    /* Leaves out "." and "..". */
    int (*list)(void *context, int directory, const char *name, host_name_visitor *visit,
                void *visit_context);
    int (*space)(void *context, int directory, struct space_info *info);
    /* Tells how many writes and flushes a block device has completed, or gives 0 if that is not
     * known. It never waits for the device. */
    uint64_t (*count_writes)(void *context, uint64_t block_device);
};

/* The real machine. Its `report` prints to standard error and no call uses `context`, so a copy
 * may replace either. */
extern const struct host host_posix;

/* Formats a message and passes it to the host's `report`. */
void host_report(const struct host *host, enum event event, const char *disk_path,
                 const char *format, ...) __attribute__((format(printf, 4, 5)));

/* Returns what to append to the message about a trouble, which may be nothing. */
const char *host_advice(const struct host *host, enum trouble trouble);

/* Seconds since 1970, never negative. */
static inline int64_t host_seconds(const struct host *host)
{
    int64_t seconds = host->wall_clock(host->context).tv_sec;
    return seconds > 0 ? seconds : 0;
}

static inline int64_t host_ms(const struct host *host)
{
    return host->monotonic_ms(host->context);
}
