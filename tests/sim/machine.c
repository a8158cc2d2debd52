/* machine.c: answers the calls of `struct host` from simulated drives. */
#include "tests/sim/machine.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>

#include "fs/base/assertion.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"
#include "tests/sim/write_once.h"

enum {
    SYSTEM_BAY = BAYS,
    START_OF_TIME_S = 1700000000
};

const char *bay_path(unsigned bay)
{
    static const char *const paths[] = {"/bay/0",  "/bay/1",  "/bay/2", "/bay/3", "/bay/4",
                                        "/bay/5",  "/bay/6",  "/bay/7", "/bay/8", "/bay/9",
                                        "/bay/10", "/bay/11", "/"};
    return paths[bay];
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
    require(among, "there is no bay to choose");
    for (unsigned skip = rng_below(rng, bay_count(among)); skip; skip--)
        among &= among - 1;
    return (unsigned)__builtin_ctz(among);
}

bay_set bay_choose(struct rng *rng, bay_set among, unsigned count)
{
    bay_set chosen = 0;
    while (count-- && chosen != among)
        chosen |= BAY(bay_choose_one(rng, among & ~chosen));
    return chosen;
}

bool is_shard(const char *path)
{
    return !strncmp(path, "data/", strlen("data/"));
}

/* Every call starts here. Returns 0, or the fault that strikes it. */
static int begin(struct machine *machine, unsigned index, enum call call, const char *verb,
                 const char *path)
{
    struct bay *bay = &machine->bays[index];
    machine->calls += call != CALL_SPACE; /* the kernel answers that one from memory */
    if (call & CALLS_THAT_CHANGE) {
        require(!bay->untouchable, "%s of %s on %s, which must be left alone", verb, path,
                bay_path(index));
        machine->changes++;
        if (machine->before_change)
            machine->before_change(machine->before_change_context);
    }
    trace(2, "    %s %s/%s", verb, bay_path(index), path);

    struct fault *fault = &bay->fault;
    if (!(fault->calls & call) || !fault->failures)
        return 0;
    if (fault->skip) {
        fault->skip--;
        return 0;
    }
    if (fault->failures != UINT_MAX)
        fault->failures--;
    trace(1, "fault: %d strikes %s of %s/%s", fault->error, verb, bay_path(index), path);
    return fault->error;
}

static struct open_file *file_of(struct machine *machine, int handle)
{
    require(handle >= 0 && (size_t)handle < machine->file_capacity && machine->files[handle].node,
            "handle %d is not open", handle);
    return &machine->files[handle];
}

static struct drive *drive_of(struct machine *machine, int handle)
{
    return &machine->bays[file_of(machine, handle)->bay].drive;
}

static int begin_on_file(struct machine *machine, int handle, enum call call, const char *verb)
{
    const struct open_file *file = file_of(machine, handle);
    require(!(call & (CALL_WRITE | CALL_RESIZE)) || (file->flags & O_ACCMODE) == O_RDWR,
            "%s of %s, which is open only for reading", verb, file->path);
    return begin(machine, file->bay, call, verb, file->path);
}

static int begin_on_name(struct machine *machine, int directory, const char *name, enum call call,
                         const char *verb)
{
    return begin(machine, file_of(machine, directory)->bay, call, verb, name);
}

static int new_handle(struct machine *machine, unsigned bay, struct node *node, const char *path,
                      int flags)
{
    size_t handle = 0;
    while (handle < machine->file_capacity && machine->files[handle].node)
        handle++;
    if (handle == machine->file_capacity)
        machine->files =
            sim_resize(machine->files, ++machine->file_capacity * sizeof *machine->files);
    struct open_file *file = &machine->files[handle];
    *file = (struct open_file){.node = node, .bay = bay, .flags = flags};
    require(strlen(path) < sizeof file->path, "the path %s is too long to simulate", path);
    stpcpy(file->path, path);
    node->references++;
    return (int)handle;
}

/* BAYS if there is none. */
static unsigned bay_at(const char *path)
{
    unsigned index = 0;
    while (index < BAYS && strcmp(path, bay_path(index)) != 0)
        index++;
    return index;
}

static int sim_open_directory(void *context, const char *path, struct directory_info *info)
{
    struct machine *machine = context;
    unsigned index = bay_at(path);
    if (index == BAYS || machine->bays[index].presence == BAY_GONE)
        return -ENOENT;
    unsigned holder = machine->bays[index].presence == BAY_MOUNTED ? index : SYSTEM_BAY;
    int error = begin(machine, holder, CALL_OPEN, "open", ".");
    if (error)
        return -error;
    stpcpy(info->path, path);
    stpcpy(info->mount_point, bay_path(holder));
    info->device = 100 + holder;
    info->inode = 2 + index;
    info->in_memory = false;
    info->has_page_cache = machine->has_page_cache;
    info->hazard = NULL;
    info->block_device = 0;
    return new_handle(machine, holder, machine->bays[holder].drive.top, ".", O_RDONLY);
}

static int sim_open(void *context, int directory, const char *name, int flags)
{
    struct drive *drive = drive_of(context, directory);
    bool creates = (flags & O_CREAT) && !drive_find(drive, name);
    int error = -begin_on_name(context, directory, name, creates ? CALL_MAKE : CALL_OPEN,
                               creates ? "create" : "open");
    if (!error && creates)
        error = drive_make(drive, name, false);
    if (error)
        return error;
    struct node *node = drive_find(drive, name);
    return node ? new_handle(context, file_of(context, directory)->bay, node, name, flags)
                : -ENOENT;
}

static int sim_close(void *context, int handle)
{
    struct open_file *file = file_of(context, handle);
    if (file->holds_lock)
        file->node->lock_holders += file->node->lock_holders < 0 ? 1 : -1;
    node_release(file->node);
    file->node = NULL;
    return 0;
}

static size_t maybe_shortened(struct machine *machine, size_t length)
{
    if (length < 2 * SECTOR_BYTES || !rng_one_in(&machine->rng, machine->short_call_odds))
        return length;
    return (size_t)rng_between(&machine->rng, 1, (unsigned)(length / SECTOR_BYTES) - 1) *
           SECTOR_BYTES;
}

static ssize_t sim_read(void *context, int handle, void *bytes, size_t length, uint64_t offset,
                        bool cached_only)
{
    struct machine *machine = context;
    if (cached_only && rng_one_in(&machine->rng, 2))
        return -EAGAIN;
    int error = begin_on_file(machine, handle, CALL_READ, "read");
    if (error)
        return -error;
    const struct open_file *file = file_of(machine, handle);
    bool direct = file->flags & O_DIRECT;
    require(!direct || offset >= file->node->size ||
                ((uintptr_t)bytes | length | offset) % SECTOR_BYTES == 0,
            "a direct read of %s is not aligned", file->path);
    ssize_t got = node_read(file->node, bytes, maybe_shortened(machine, length), offset, direct);
    if (got != -EIO || cached_only)
        return got == -EIO ? -EAGAIN : got;
    machine->bays[file->bay].failed_reads++;
    machine->now_ms += machine->bays[file->bay].failure_ms;
    machine->waited_ms += machine->bays[file->bay].failure_ms;
    return got;
}

static void sim_advise(void *context, int handle, uint64_t offset, size_t length,
                       enum advice advice)
{
    (void)offset, (void)length, (void)advice;
    file_of(context, handle);
}

/* A power cut may keep any unflushed sector, so there is nothing more to simulate. */
static int sim_write_back(void *context, int handle, uint64_t offset, size_t length, bool wait)
{
    (void)offset, (void)length, (void)wait;
    file_of(context, handle);
    return 0;
}

static ssize_t sim_write(void *context, int handle, const void *bytes, size_t length,
                         uint64_t offset)
{
    struct machine *machine = context;
    const struct open_file *file = file_of(machine, handle);
    if (is_shard(file->path)) {
        write_once_check(file->path, bytes, length, offset);
        machine->shard_sectors_written += length / SECTOR_BYTES;
    }
    machine->roots_written += !strncmp(file->path, "roots.", strlen("roots."));
    int error = begin_on_file(machine, handle, CALL_WRITE, "write");
    trace(2, "      %zu sectors at %" PRIu64, length / SECTOR_BYTES, offset / SECTOR_BYTES);
    if (error == FAULT_LOSES_WRITE)
        return (ssize_t)length;
    if (error == FAULT_MISPLACES_WRITE)
        offset =
            (uint64_t)rng_below(&machine->rng, file->node->size / SECTOR_BYTES + 1) * SECTOR_BYTES;
    else if (error)
        return -error;
    return drive_write(drive_of(machine, handle), file->node, bytes,
                       maybe_shortened(machine, length), offset);
}

static int sim_allocate(void *context, int handle, uint64_t length)
{
    int error = begin_on_file(context, handle, CALL_RESIZE, "allocate");
    return error
               ? -error
               : drive_allocate(drive_of(context, handle), file_of(context, handle)->node, length);
}

static int sim_shorten(void *context, int handle, uint64_t length)
{
    int error = begin_on_file(context, handle, CALL_RESIZE, "shorten");
    if (!error)
        drive_shorten(drive_of(context, handle), file_of(context, handle)->node, length);
    return -error;
}

static int sim_flush(void *context, int handle)
{
    int error = begin_on_file(context, handle, CALL_FLUSH, "flush");
    struct node *node = file_of(context, handle)->node;
    if (error) {
        node_drop_writes(node);
        return -error;
    }
    node_flush(node);
    return node->deleted ? -ESTALE : 0;
}

static int sim_lock(void *context, int handle, bool exclusive)
{
    struct open_file *file = file_of(context, handle);
    int own = !file->holds_lock ? 0 : file->node->lock_holders < 0 ? -1 : 1;
    int others = file->node->lock_holders - own;
    if (others < 0 || (exclusive && others))
        return -EWOULDBLOCK;
    file->node->lock_holders = exclusive ? -1 : others + 1;
    file->holds_lock = true;
    return 0;
}

static int sim_check_not_replaced(void *context, int directory, const char *name, int handle)
{
    int error = begin_on_name(context, directory, name, CALL_OPEN, "look up");
    const struct node *named = drive_find(drive_of(context, directory), name);
    if (error)
        return -error;
    return named && named != file_of(context, handle)->node ? -ESTALE : 0;
}

static int sim_flush_folder(void *context, int directory, const char *name)
{
    int error = begin_on_name(context, directory, name, CALL_FLUSH, "flush");
    struct node *folder = drive_find(drive_of(context, directory), name);
    if (error || !folder)
        return error ? -error : -ENOENT;
    node_flush(folder);
    return 0;
}

static int sim_make_folder(void *context, int directory, const char *name)
{
    int error = begin_on_name(context, directory, name, CALL_MAKE, "mkdir");
    return error ? -error : drive_make(drive_of(context, directory), name, true);
}

static int sim_remove(void *context, int directory, const char *name)
{
    int error = begin_on_name(context, directory, name, CALL_REMOVE, "remove");
    return error ? -error : drive_remove(drive_of(context, directory), name);
}

static int sim_list(void *context, int directory, const char *name, host_name_visitor *visit,
                    void *visit_context)
{
    int result = -begin_on_name(context, directory, name, CALL_LIST, "list");
    const struct node *folder = drive_find(drive_of(context, directory), name);
    if (result || !folder)
        return result ? result : -ENOENT;
    if (!folder->is_folder)
        return -ENOTDIR;
    /* The visitor may change the folder. */
    size_t count = folder->entry_count;
    struct entry *entries = sim_zeroed(count * sizeof *entries);
    for (size_t i = 0; i < count; i++)
        entries[i] = folder->entries[i];
    for (size_t i = 0; i < count && !result; i++)
        if (entries[i].seen)
            result = visit(visit_context, entries[i].name);
    sim_free(entries);
    return result;
}

static int sim_space(void *context, int directory, struct space_info *info)
{
    const struct drive *drive = drive_of(context, directory);
    info->size_bytes = drive->size_bytes;
    info->free_bytes =
        drive->size_bytes > drive->used_bytes ? drive->size_bytes - drive->used_bytes : 0;
    return -begin_on_name(context, directory, ".", CALL_SPACE, "space");
}

static int64_t sim_monotonic_ms(void *context)
{
    return ((struct machine *)context)->now_ms;
}

static struct timespec sim_wall_clock(void *context)
{
    const struct machine *machine = context;
    int64_t ms = machine->now_ms - machine->waited_ms;
    return (struct timespec){START_OF_TIME_S + ms / 1000, (long)(ms % 1000) * 1000000};
}

static bool sim_postpone(void *context, const char *path, void (*resume)(void *), void *argument)
{
    struct machine *machine = context;
    unsigned index = bay_at(path);
    struct stall *stall = &machine->bays[index].stall;
    int64_t until_ms = stall->until_ms;
    if (stall->ms && stall->skip-- == 0) {
        trace(1, "%s%s stalls for %" PRId64 " ms", stall->holds_only_one ? "a request to " : "",
              path, stall->ms);
        until_ms = machine->now_ms + stall->ms;
        *stall = (struct stall){.until_ms = stall->holds_only_one ? 0 : until_ms};
    }
    if (machine->now_ms >= until_ms)
        return false;
    machine->postponed =
        sim_resize(machine->postponed, (machine->postponed_count + 1) * sizeof *machine->postponed);
    machine->postponed[machine->postponed_count++] =
        (struct postponed){index, until_ms, machine->roots_written, resume, argument};
    return true;
}

static void resume_request(struct machine *machine, struct postponed request)
{
    bool was_overtaken = machine->roots_written != request.roots_written;
    uint64_t changes = machine->changes;
    trace(1, "%s answers late", bay_path(request.bay));
    request.resume(request.argument);
    totals.late_answers++;
    totals.late_writes += was_overtaken && machine->changes != changes;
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
        machine->postponed[i] = machine->postponed[--machine->postponed_count];
        resume_request(machine, request);
        i = 0;
    }
}

void machine_await_drives(struct machine *machine)
{
    int64_t until_ms = machine->now_ms;
    EACH_BAY (bay, ~0U) {
        struct stall *stall = &machine->bays[bay].stall;
        stall->ms = 0;
        until_ms = stall->until_ms > until_ms ? stall->until_ms : until_ms;
    }
    for (size_t i = 0; i < machine->postponed_count; i++)
        if (machine->postponed[i].until_ms > until_ms)
            until_ms = machine->postponed[i].until_ms;
    machine_sleep(machine, until_ms - machine->now_ms);
}

static void sim_sleep_ms(void *context, int64_t ms)
{
    ((struct machine *)context)->waited_ms += ms;
    machine_sleep(context, ms);
}

static int sim_random(void *context, void *bytes, size_t length)
{
    rng_fill(&((struct machine *)context)->rng, bytes, length);
    return 0;
}

static void sim_report(void *context, enum event event, const char *disk_path, const char *message)
{
    ((struct machine *)context)->events |= 1U << event;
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
        .open_directory = sim_open_directory,
        .open = sim_open,
        .close = sim_close,
        .read = sim_read,
        .write = sim_write,
        .advise = sim_advise,
        .write_back = sim_write_back,
        .allocate = sim_allocate,
        .shorten = sim_shorten,
        .flush = sim_flush,
        .lock = sim_lock,
        .check_not_replaced = sim_check_not_replaced,
        .flush_folder = sim_flush_folder,
        .make_folder = sim_make_folder,
        .remove = sim_remove,
        .list = sim_list,
        .space = sim_space,
    };
    machine->rng.state = seed;
    machine->now_ms = 1000;
    machine->short_call_odds = 20;
    EACH_BAY (bay, ~0U)
        machine->bays[bay].presence = BAY_GONE;
    machine_insert(machine, SYSTEM_BAY, GIB);
    machine->bays[SYSTEM_BAY].untouchable = true;
    return machine;
}

struct machine *machine_after(const struct machine *machine, enum outage outage, uint64_t seed)
{
    struct machine *after = machine_new(seed);
    after->now_ms = machine->now_ms + 1000;
    EACH_BAY (index, ~0U) {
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
        count += machine->files[i].node != NULL;
    return count;
}
