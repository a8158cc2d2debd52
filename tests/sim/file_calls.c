/* file_calls.c: answers the pool's file calls from simulated drives, and injects faults. */
#include "tests/sim/file_calls.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"
#include "tests/sim/machine.h"
#include "tests/sim/write_once.h"

/* ---- Handles ---- */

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

static int new_handle(struct machine *machine, unsigned bay, struct node *node, const char *path,
                      int flags)
{
    size_t handle = 0;
    while (handle < machine->file_capacity && machine->files[handle].node)
        handle++;
    if (handle == machine->file_capacity) {
        machine->file_capacity++;
        machine->files =
            sim_resize(machine->files, machine->file_capacity * sizeof *machine->files);
    }
    struct open_file *file = &machine->files[handle];
    *file = (struct open_file){.node = node, .bay = bay, .flags = flags};
    require(strlen(path) < sizeof file->path, "the path %s is too long to simulate", path);
    stpcpy(file->path, path);
    node->references++;
    return (int)handle;
}

/* ---- Faults ---- */

/* Counts a call against the fault, and returns whether that call fails. */
static bool fault_advance(struct fault *fault, enum call call)
{
    if (!(fault->calls & call) || fault->failures == 0)
        return false;
    if (fault->skip > 0) {
        fault->skip--;
        return false;
    }
    if (fault->failures != FAILS_FOREVER)
        fault->failures--;
    return true;
}

/* Every call that reaches a drive starts here. Returns 0, or its fault's error, negated. */
static int begin_call(struct machine *machine, unsigned index, enum call call, const char *verb,
                      const char *path)
{
    struct bay *bay = &machine->bays[index];
    /* The kernel knows the free space without asking the drive. */
    if (call != CALL_SPACE)
        machine->calls++;
    if (call & CALLS_THAT_CHANGE) {
        require(!bay->untouchable, "%s of %s on %s, which must be left alone", verb, path,
                bay_path(index));
        machine->changes++;
        if (machine->before_change)
            machine->before_change(machine->before_change_context);
    }
    trace(2, "    %s %s/%s", verb, bay_path(index), path);

    bool fails = fault_advance(&bay->fault, call);
    if (!fails)
        return 0;
    trace(1, "fault: %d strikes %s of %s/%s", bay->fault.error, verb, bay_path(index), path);
    return -bay->fault.error;
}

static int begin_on_file(struct machine *machine, int handle, enum call call, const char *verb)
{
    const struct open_file *file = file_of(machine, handle);
    if (call & (CALL_WRITE | CALL_RESIZE))
        require((file->flags & O_ACCMODE) == O_RDWR, "%s of %s, which is open only for reading",
                verb, file->path);
    return begin_call(machine, file->bay, call, verb, file->path);
}

static int begin_on_name(struct machine *machine, int directory, const char *name, enum call call,
                         const char *verb)
{
    return begin_call(machine, file_of(machine, directory)->bay, call, verb, name);
}

/* Returns how much of a read or write is done: sometimes only its first few sectors. */
static size_t maybe_shortened(struct machine *machine, size_t length)
{
    unsigned sectors = (unsigned)(length / SECTOR_BYTES);
    if (sectors < 2)
        return length;
    if (!rng_one_in(&machine->rng, machine->short_call_odds))
        return length;
    return (size_t)rng_between(&machine->rng, 1, sectors - 1) * SECTOR_BYTES;
}

/* ---- Opening, locking and closing ---- */

static int sim_open_directory(void *context, const char *path, struct directory_info *info)
{
    struct machine *machine = context;
    unsigned index = bay_at(path);
    if (index == SYSTEM_BAY || machine->bays[index].presence == BAY_GONE)
        return -ENOENT;
    /* With no drive mounted on it, the mount point is a directory of the system disk. */
    unsigned holder = machine->bays[index].presence == BAY_MOUNTED ? index : SYSTEM_BAY;
    TRY(begin_call(machine, holder, CALL_OPEN, "open", "."));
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
    if ((flags & O_CREAT) && !drive_find(drive, name)) {
        TRY(begin_on_name(context, directory, name, CALL_MAKE, "create"));
        TRY(drive_make(drive, name, NODE_FILE));
    } else {
        TRY(begin_on_name(context, directory, name, CALL_OPEN, "open"));
    }
    struct node *node = drive_find(drive, name);
    if (!node)
        return -ENOENT;
    return new_handle(context, file_of(context, directory)->bay, node, name, flags);
}

static int sim_lock(void *context, int handle, bool exclusive)
{
    struct open_file *file = file_of(context, handle);
    struct node *node = file->node;
    unsigned other_holders = node->lock_holders - (file->holds_lock ? 1 : 0);
    if (other_holders > 0 && (exclusive || node->lock_is_exclusive))
        return -EWOULDBLOCK;
    node->lock_holders = other_holders + 1;
    node->lock_is_exclusive = exclusive;
    file->holds_lock = true;
    return 0;
}

static int sim_close(void *context, int handle)
{
    struct open_file *file = file_of(context, handle);
    if (file->holds_lock)
        file->node->lock_holders--;
    node_release(file->node);
    file->node = NULL;
    return 0;
}

/* ---- The contents of files ---- */

static ssize_t sim_read(void *context, int handle, void *bytes, size_t length, uint64_t offset,
                        bool cached_only)
{
    struct machine *machine = context;
    /* The simulator does not track which sectors are cached, so half of them are. */
    if (cached_only && rng_one_in(&machine->rng, 2))
        return -EAGAIN;
    TRY(begin_on_file(machine, handle, CALL_READ, "read"));

    const struct open_file *file = file_of(machine, handle);
    enum node_source source = file->flags & O_DIRECT ? FROM_MEDIUM : FROM_CACHE;
    if (source == FROM_MEDIUM && offset < file->node->size)
        require(((uintptr_t)bytes | length | offset) % SECTOR_BYTES == 0,
                "a direct read of %s is not aligned", file->path);
    length = maybe_shortened(machine, length);
    ssize_t got = node_read(file->node, bytes, length, offset, source);
    if (got != -EIO)
        return got;
    if (cached_only)
        return -EAGAIN;

    struct bay *bay = &machine->bays[file->bay];
    bay->failed_reads++;
    machine->now_ms += bay->failure_ms;
    machine->waited_ms += bay->failure_ms;
    return -EIO;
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
    if (has_prefix(file->path, "roots."))
        machine->roots_written++;

    int error = begin_on_file(machine, handle, CALL_WRITE, "write");
    trace(2, "      %zu sectors at %" PRIu64, length / SECTOR_BYTES, offset / SECTOR_BYTES);
    if (error == -FAULT_LOSES_WRITE)
        return (ssize_t)length;
    if (error == -FAULT_MISPLACES_WRITE) {
        uint64_t sector = rng_below(&machine->rng, file->node->size / SECTOR_BYTES + 1);
        offset = sector * SECTOR_BYTES;
    } else if (error) {
        return error;
    }
    length = maybe_shortened(machine, length);
    return drive_write(drive_of(machine, handle), file->node, bytes, length, offset);
}

/* Advice changes nothing, so this only checks the handle. */
static void sim_advise(void *context, int handle, uint64_t offset, size_t length,
                       enum cache_hint hint)
{
    (void)offset, (void)length, (void)hint;
    file_of(context, handle);
}

/* A power cut may keep any unflushed sector anyway, so this too only checks the handle. */
static int sim_write_back(void *context, int handle, uint64_t offset, size_t length, bool wait)
{
    (void)offset, (void)length, (void)wait;
    file_of(context, handle);
    return 0;
}

static int sim_allocate(void *context, int handle, uint64_t length)
{
    TRY(begin_on_file(context, handle, CALL_RESIZE, "allocate"));
    return drive_allocate(drive_of(context, handle), file_of(context, handle)->node, length);
}

static int sim_shorten(void *context, int handle, uint64_t length)
{
    TRY(begin_on_file(context, handle, CALL_RESIZE, "shorten"));
    drive_shorten(drive_of(context, handle), file_of(context, handle)->node, length);
    return 0;
}

static int sim_flush(void *context, int handle)
{
    int error = begin_on_file(context, handle, CALL_FLUSH, "flush");
    struct node *node = file_of(context, handle)->node;
    if (error) {
        node_drop_writes(node);
        return error;
    }
    node_flush(node);
    return node->deleted ? -ESTALE : 0;
}

/* ---- Names and folders ---- */

static int sim_check_not_replaced(void *context, int directory, const char *name, int handle)
{
    TRY(begin_on_name(context, directory, name, CALL_OPEN, "look up"));
    const struct node *named = drive_find(drive_of(context, directory), name);
    if (named && named != file_of(context, handle)->node)
        return -ESTALE;
    return 0;
}

static int sim_flush_folder(void *context, int directory, const char *name)
{
    TRY(begin_on_name(context, directory, name, CALL_FLUSH, "flush"));
    struct node *folder = drive_find(drive_of(context, directory), name);
    if (!folder)
        return -ENOENT;
    node_flush(folder);
    return 0;
}

static int sim_make_folder(void *context, int directory, const char *name)
{
    TRY(begin_on_name(context, directory, name, CALL_MAKE, "mkdir"));
    return drive_make(drive_of(context, directory), name, NODE_FOLDER);
}

static int sim_remove(void *context, int directory, const char *name)
{
    TRY(begin_on_name(context, directory, name, CALL_REMOVE, "remove"));
    return drive_remove(drive_of(context, directory), name);
}

static int sim_list(void *context, int directory, const char *name, host_name_visitor *visit,
                    void *visit_context)
{
    TRY(begin_on_name(context, directory, name, CALL_LIST, "list"));
    const struct node *folder = drive_find(drive_of(context, directory), name);
    if (!folder)
        return -ENOENT;
    if (folder->kind != NODE_FOLDER)
        return -ENOTDIR;

    /* The visitor may change the folder, so it is given a copy of the entries. */
    size_t count = folder->entry_count;
    struct entry *entries = sim_zeroed(count * sizeof *entries);
    for (size_t i = 0; i < count; i++)
        entries[i] = folder->entries[i];
    int result = 0;
    for (size_t i = 0; i < count && result == 0; i++)
        if (entries[i].seen)
            result = visit(visit_context, entries[i].name);
    sim_free(entries);
    return result;
}

static int sim_space(void *context, int directory, struct space_info *info)
{
    const struct drive *drive = drive_of(context, directory);
    info->size_bytes = drive->size_bytes;
    info->free_bytes = saturating_sub(drive->size_bytes, drive->used_bytes);
    return begin_on_name(context, directory, ".", CALL_SPACE, "space");
}

void file_calls_install(struct host *host)
{
    host->open_directory = sim_open_directory;
    host->open = sim_open;
    host->lock = sim_lock;
    host->close = sim_close;
    host->read = sim_read;
    host->write = sim_write;
    host->advise = sim_advise;
    host->write_back = sim_write_back;
    host->allocate = sim_allocate;
    host->shorten = sim_shorten;
    host->flush = sim_flush;
    host->check_not_replaced = sim_check_not_replaced;
    host->flush_folder = sim_flush_folder;
    host->make_folder = sim_make_folder;
    host->remove = sim_remove;
    host->list = sim_list;
    host->space = sim_space;
}
