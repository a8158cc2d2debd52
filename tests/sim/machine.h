/* machine.h: a simulated computer: bays of drives that fail on cue, a clock and randomness. */
#pragma once
#include "fs/disk/host.h"
#include "tests/sim/drive.h"

enum {
    BAYS = 12
};

/* A set of bays, one bit each. */
typedef unsigned bay_set;
#define BAY(index) (1U << (index))
#define EACH_BAY(index, set)                                                                       \
    for (unsigned(index) = 0; (index) < BAYS; (index)++)                                           \
        if ((set)&BAY(index))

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

/* In place of an errno value: the write is reported as done. */
enum {
    FAULT_LOSES_WRITE = 1000,
    FAULT_MISPLACES_WRITE
};

struct fault {
    unsigned calls;    /* the kinds it failures; 0 for a sound drive */
    unsigned skip;     /* how many of them pass first */
    unsigned failures; /* how many then fail; UINT_MAX is for good */
    int error;
};

/* A drive that answers nothing for a while, and then goes on where it was. */
struct stall {
    unsigned skip;    /* how many starts and ends of requests pass first */
    int64_t ms;       /* how long it will last; 0 if none is to come */
    int64_t until_ms; /* once it has begun */
    /* Only one request is held up, as in a driver's retries, and later ones overtake it. */
    bool holds_only_one;
};

enum presence {
    BAY_MOUNTED,
    BAY_UNMOUNTED, /* its path is an empty directory of the system disk */
    BAY_GONE,      /* its path does not exist */
};

struct bay {
    struct drive drive;
    enum presence presence;
    struct fault fault;
    struct stall stall;
    int64_t failure_ms;    /* how long a read of an unreadable sector keeps the drive busy */
    unsigned failed_reads; /* of such sectors */
    bool untouchable;      /* any change to it fails the run */
};

struct open_file {
    struct node *node; /* NULL when the handle is free */
    unsigned bay;
    int flags;
    bool holds_lock;
    char path[128];
};

/* A request that waits for a stalled drive. */
struct postponed {
    unsigned bay;
    int64_t until_ms;
    uint64_t roots_written; /* by the time that it was held up */
    void (*resume)(void *argument);
    void *argument;
};

struct machine {
    struct host host;
    struct rng rng;
    struct bay bays[BAYS + 1]; /* the last is the system disk */
    int64_t now_ms;
    /* The wall clock stands still while the pool waits, so an operation has one time of day. */
    int64_t waited_ms;
    unsigned short_call_odds; /* how rarely a read or write does only part of its work */
    bool has_page_cache;      /* the pool may read ahead into it, which takes many calls */

    /* Runs before each call that changes a drive. */
    void (*before_change)(void *context);
    void *before_change_context;

    uint64_t calls, changes, shard_sectors_written, roots_written;
    unsigned events; /* one bit for each kind that was reported */

    struct open_file *files;
    size_t file_capacity;
    struct postponed *postponed;
    size_t postponed_count;
};

struct machine *machine_new(uint64_t seed);
/* Another machine, whose drives hold what these would after an outage at this instant. Its drives
 * have no faults. */
struct machine *machine_after(const struct machine *machine, enum outage outage, uint64_t seed);
void machine_free(struct machine *machine);

/* Mounts a blank drive, in place of any other. */
void machine_insert(struct machine *machine, unsigned bay, uint64_t size_bytes);
/* Lets time pass, in which stalled drives wake and carry out what they were asked. */
void machine_sleep(struct machine *machine, int64_t ms);
/* Calls off the stalls that are to come, and sleeps until every drive has caught up. */
void machine_await_drives(struct machine *machine);
size_t machine_open_files(const struct machine *machine);

const char *bay_path(unsigned bay);
/* Returns how many there are. */
size_t bay_paths(bay_set set, const char *paths[BAYS]);
unsigned bay_count(bay_set set);
/* Up to `count` bays of a set. */
bay_set bay_choose(struct rng *rng, bay_set among, unsigned count);
unsigned bay_choose_one(struct rng *rng, bay_set among);

bool is_shard(const char *path);
