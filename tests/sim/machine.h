/* machine.h: a simulated computer, which the pool uses as its `struct host`.
 *
 * It has a clock, a source of randomness, and numbered bays for drives. A test makes a drive fail,
 * stall or vanish by setting the fields of its bay. Everything happens on one thread, and time
 * passes only when the pool sleeps or a test moves the clock. */
#pragma once
#include <limits.h>

#include "fs/disk/host.h"
#include "tests/sim/drive.h"

enum {
    BAYS = 12,
    SYSTEM_BAY = BAYS /* holds the system disk, which the pool must never change */
};

/* A set of bays, with one bit for each. */
typedef unsigned bay_set;
#define BAY(index) (1U << (index))
#define ALL_BAYS (BAY(BAYS) - 1)
#define EACH_BAY(index, set)                                                                       \
    for (unsigned(index) = 0; (index) < BAYS; (index)++)                                           \
        if ((set)&BAY(index))

/* The kinds of system call, as bits. */
enum call {
    CALL_OPEN = 1,
    CALL_READ = 2,
    CALL_LIST = 4,
    CALL_SPACE = 8,
    CALL_WRITE = 16,
    CALL_RESIZE = 32,
    CALL_FLUSH = 64,
    CALL_MAKE = 128,
    CALL_REMOVE = 256,
    CALLS_THAT_CHANGE = CALL_WRITE | CALL_RESIZE | CALL_FLUSH | CALL_MAKE | CALL_REMOVE,
    CALLS_ALL = 511,
};

/* A fault may have one of these in place of an errno value. The write then reports success. */
enum {
    FAULT_LOSES_WRITE = 1000,
    FAULT_MISPLACES_WRITE
};

#define FAILS_FOREVER UINT_MAX

/* Makes some of a drive's calls fail. A sound drive's is all zeros. */
struct fault {
    unsigned calls;    /* the kinds of call that it affects */
    unsigned skip;     /* how many of them succeed first */
    unsigned failures; /* how many then fail, or FAILS_FOREVER */
    int error;         /* positive */
};

/* Returns a fault that fails every such call from now on. */
struct fault permanent_fault(unsigned calls, int error);

/* Makes a drive answer nothing for a while, and then go on where it was. A request can be held up
 * at two points: before the drive carries it out, and after. */
struct stall {
    unsigned skip;    /* how many such points pass before the stall begins */
    int64_t ms;       /* how long it will last, or 0 if none is to come */
    int64_t until_ms; /* when a stall that has begun will end */
    /* Only one request is held up, as by a driver's retries, and later ones overtake it. */
    bool holds_only_one;
};

enum presence {
    BAY_MOUNTED,
    BAY_UNMOUNTED, /* Its path is an empty directory on the system disk. */
    BAY_GONE,      /* Its path does not exist. */
};

struct bay {
    struct drive drive;
    enum presence presence;
    struct fault fault;
    struct stall stall;
    int64_t failure_ms;    /* how long a read of an unreadable sector keeps the drive busy */
    unsigned failed_reads; /* how many such reads there have been */
    bool untouchable;      /* any change to the drive fails the test */
};

struct open_file {
    struct node *node; /* NULL when the handle is free */
    unsigned bay;
    int flags;
    bool holds_lock;
    char path[128]; /* from the top of the drive */
};

/* A request that waits for a stalled drive. */
struct postponed {
    unsigned bay;
    int64_t until_ms;
    uint64_t roots_written; /* the machine's count when the request was held up */
    void (*resume)(void *argument);
    void *argument;
};

struct machine {
    struct host host; /* A test may replace any of its functions, to step in at one exact call. */
    struct rng rng;
    struct bay bays[BAYS + 1];
    int64_t now_ms;
    /* The part of `now_ms` that the pool spent waiting. The wall clock leaves it out, so that the
     * model can tell which timestamps an operation will set. */
    int64_t waited_ms;
    unsigned short_call_odds; /* one in so many reads and writes does only part of its work */
    bool has_page_cache;      /* lets the pool read ahead into it, which takes many more calls */

    /* If set, this is called before each call that changes a drive. */
    void (*before_change)(void *context);
    void *before_change_context;

    /* These count from the machine's start. `changes` are the calls that change a drive. */
    uint64_t calls, changes, shard_sectors_written, roots_written;
    unsigned events; /* one bit for each `enum event` that the pool has reported */

    struct open_file *files; /* indexed by handle */
    size_t file_capacity;
    struct postponed *postponed;
    size_t postponed_count;
};

/* Returns a machine whose bays are all empty. */
struct machine *machine_new(uint64_t seed);
/* Returns a new machine, whose drives hold what these would after an outage at this instant. They
 * have no faults or stalls. */
struct machine *machine_after(const struct machine *machine, enum outage outage, uint64_t seed);
/* Fails the test if a file is still open. */
void machine_free(struct machine *machine);

/* Mounts a blank drive, in place of any that the bay had. */
void machine_insert(struct machine *machine, unsigned bay, uint64_t size_bytes);
/* Lets time pass. Drives whose stall ends carry out their postponed requests. */
void machine_sleep(struct machine *machine, int64_t ms);
/* Cancels the stalls that have not begun, and sleeps until the others have ended. */
void machine_await_drives(struct machine *machine);
size_t machine_open_files(const struct machine *machine);
/* Whether the pool has reported such an event since `events` was last cleared. */
bool machine_saw_event(const struct machine *machine, enum event event);

/* Returns the bay's mount point, such as "/bay/3". */
const char *bay_path(unsigned bay);
/* Returns the bay that has this mount point, or SYSTEM_BAY if none has. */
unsigned bay_at(const char *path);
/* Lists the mount points of a set, and returns how many there are. */
size_t bay_paths(bay_set set, const char *paths[BAYS]);
unsigned bay_count(bay_set set);
/* Returns `count` random bays of a set, or the whole set if it has fewer. */
bay_set bay_choose(struct rng *rng, bay_set among, unsigned count);
unsigned bay_choose_one(struct rng *rng, bay_set among);

bool has_prefix(const char *path, const char *prefix);
/* `path` starts at the top of a drive. */
bool is_shard(const char *path);
