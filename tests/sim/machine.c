/* machine.c: the simulated machine's bays, clock and stalls. Its files are in file_calls.c. */
#include "tests/sim/machine.h"

#include <inttypes.h>

#include "fs/base/assertion.h"
#include "tests/sim/file_calls.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

enum {
    START_OF_TIME_S = 1700000000,
    BOOT_MS = 1000
};

/* ---- Bays ---- */

const char *bay_path(unsigned bay)
{
    static const char *const paths[] = {"/bay/0",  "/bay/1",  "/bay/2", "/bay/3", "/bay/4",
                                        "/bay/5",  "/bay/6",  "/bay/7", "/bay/8", "/bay/9",
                                        "/bay/10", "/bay/11", "/"};
    return paths[bay];
}

unsigned bay_at(const char *path)
{
    EACH_BAY (bay, ALL_BAYS)
        if (strcmp(path, bay_path(bay)) == 0)
            return bay;
    return SYSTEM_BAY;
}

size_t bay_paths(bay_set set, const char *paths[BAYS])
{
    size_t count = 0;
    EACH_BAY (bay, set)
        paths[count++] = bay_path(bay);
    return count;
}

unsigned bay_count(bay_set set)
{
    return (unsigned)__builtin_popcount(set);
}

unsigned bay_choose_one(struct rng *rng, bay_set among)
{
    unsigned skip = rng_below(rng, bay_count(among));
    EACH_BAY (bay, among) {
        if (skip == 0)
            return bay;
        skip--;
    }
    fail("there is no bay to choose");
}

bay_set bay_choose(struct rng *rng, bay_set among, unsigned count)
{
    bay_set chosen = 0;
    for (unsigned i = 0; i < count && chosen != among; i++) {
        unsigned bay = bay_choose_one(rng, among & ~chosen);
        chosen |= BAY(bay);
    }
    return chosen;
}

bool has_prefix(const char *path, const char *prefix)
{
    return strncmp(path, prefix, strlen(prefix)) == 0;
}

bool is_shard(const char *path)
{
    return has_prefix(path, "data/");
}

struct fault permanent_fault(unsigned calls, int error)
{
    return (struct fault){.calls = calls, .failures = FAILS_FOREVER, .error = error};
}

/* ---- Time and stalls ---- */

static int64_t sim_monotonic_ms(void *context)
{
    const struct machine *machine = context;
    return machine->now_ms;
}

static struct timespec sim_wall_clock(void *context)
{
    const struct machine *machine = context;
    int64_t ms = machine->now_ms - machine->waited_ms;
    return (struct timespec){.tv_sec = START_OF_TIME_S + ms / 1000,
                             .tv_nsec = (long)(ms % 1000) * 1000000};
}

/* Counts a request toward the bay's coming stall, and begins that stall if it is due. Returns the
 * time until which the request is held up, which may be in the past. */
static int64_t stall_advance(struct machine *machine, unsigned bay)
{
    struct stall *stall = &machine->bays[bay].stall;
    if (stall->ms == 0)
        return stall->until_ms;
    if (stall->skip > 0) {
        stall->skip--;
        return stall->until_ms;
    }
    trace(1, "%s%s stalls for %" PRId64 " ms", stall->holds_only_one ? "a request to " : "",
          bay_path(bay), stall->ms);
    int64_t until_ms = machine->now_ms + stall->ms;
    *stall = (struct stall){.until_ms = stall->holds_only_one ? 0 : until_ms};
    return until_ms;
}

static bool sim_postpone(void *context, const char *path, void (*resume)(void *), void *argument)
{
    struct machine *machine = context;
    unsigned bay = bay_at(path);
    int64_t until_ms = stall_advance(machine, bay);
    if (machine->now_ms >= until_ms)
        return false;
    machine->postponed =
        sim_resize(machine->postponed, (machine->postponed_count + 1) * sizeof *machine->postponed);
    machine->postponed[machine->postponed_count++] = (struct postponed){
        .bay = bay,
        .until_ms = until_ms,
        .roots_written = machine->roots_written,
        .resume = resume,
        .argument = argument,
    };
    return true;
}

static void resume_request(struct machine *machine, struct postponed request)
{
    bool was_overtaken = machine->roots_written != request.roots_written;
    uint64_t changes = machine->changes;
    trace(1, "%s answers late", bay_path(request.bay));
    request.resume(request.argument);
    totals.late_answers++;
    if (was_overtaken && machine->changes != changes)
        totals.late_writes++;
}

void machine_sleep(struct machine *machine, int64_t ms)
{
    machine->now_ms += ms;
    for (size_t i = 0; i < machine->postponed_count;) {
        struct postponed request = machine->postponed[i];
        if (machine->now_ms < request.until_ms) {
            i++;
            continue;
        }
        machine->postponed_count--;
        machine->postponed[i] = machine->postponed[machine->postponed_count];
        resume_request(machine, request);
        /* The request may have changed the list, so start again. */
        i = 0;
    }
}

void machine_await_drives(struct machine *machine)
{
    int64_t until_ms = machine->now_ms;
    EACH_BAY (bay, ALL_BAYS) {
        struct stall *stall = &machine->bays[bay].stall;
        stall->ms = 0;
        if (stall->until_ms > until_ms)
            until_ms = stall->until_ms;
    }
    for (size_t i = 0; i < machine->postponed_count; i++)
        if (machine->postponed[i].until_ms > until_ms)
            until_ms = machine->postponed[i].until_ms;
    machine_sleep(machine, until_ms - machine->now_ms);
}

static void sim_sleep_ms(void *context, int64_t ms)
{
    struct machine *machine = context;
    machine->waited_ms += ms;
    machine_sleep(machine, ms);
}

/* ---- The machine as a whole ---- */

static int sim_random(void *context, void *bytes, size_t length)
{
    struct machine *machine = context;
    rng_fill(&machine->rng, bytes, length);
    return 0;
}

static void sim_report(void *context, enum event event, const char *disk_path, const char *message)
{
    struct machine *machine = context;
    machine->events |= 1U << event;
    trace(1, "  report: %s: %s", disk_path ? disk_path : "pool", message);
}

struct machine *machine_new(uint64_t seed)
{
    thorough_assertions = true;
    struct machine *machine = sim_zeroed(sizeof *machine);
    machine->host = (struct host){
        .context = machine,
        .postpone = sim_postpone,
        .monotonic_ms = sim_monotonic_ms,
        .wall_clock = sim_wall_clock,
        .sleep_ms = sim_sleep_ms,
        .random = sim_random,
        .report = sim_report,
    };
    file_calls_install(&machine->host);
    machine->rng.state = seed;
    machine->now_ms = BOOT_MS;
    machine->short_call_odds = 20;
    EACH_BAY (bay, ALL_BAYS)
        machine->bays[bay].presence = BAY_GONE;
    machine_insert(machine, SYSTEM_BAY, GIB);
    machine->bays[SYSTEM_BAY].untouchable = true;
    return machine;
}

struct machine *machine_after(const struct machine *machine, enum outage outage, uint64_t seed)
{
    struct machine *after = machine_new(seed);
    after->now_ms = machine->now_ms + BOOT_MS;
    EACH_BAY (index, ALL_BAYS) {
        const struct bay *bay = &machine->bays[index];
        if (bay->drive.top)
            after->bays[index] = (struct bay){
                .drive = drive_after(&bay->drive, outage, &after->rng),
                .presence = bay->presence,
                .untouchable = bay->untouchable,
            };
    }
    return after;
}

void machine_free(struct machine *machine)
{
    machine_await_drives(machine);
    require(machine_open_files(machine) == 0, "files were left open");
    for (unsigned bay = 0; bay <= SYSTEM_BAY; bay++)
        drive_free(&machine->bays[bay].drive);
    sim_free(machine->postponed);
    sim_free(machine->files);
    sim_free(machine);
}

void machine_insert(struct machine *machine, unsigned bay, uint64_t size_bytes)
{
    drive_free(&machine->bays[bay].drive);
    machine->bays[bay] = (struct bay){.drive = drive_new(size_bytes), .presence = BAY_MOUNTED};
}

size_t machine_open_files(const struct machine *machine)
{
    size_t count = 0;
    for (size_t i = 0; i < machine->file_capacity; i++)
        if (machine->files[i].node)
            count++;
    return count;
}

bool machine_saw_event(const struct machine *machine, enum event event)
{
    return (machine->events & (1U << event)) != 0;
}
